"""Prints the versions of Python and of each named package that is installed. Usage: versions.py PACKAGE..."""

import json
import platform
import sys
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version

versions: dict[str, str] = {"python": platform.python_version()}
for package in sys.argv[1:]:
    with suppress(PackageNotFoundError):
        versions[package] = version(package)
print(json.dumps(versions))
