"""What the three checks share. Each takes the folders of some exports, and writes FOLDER.CHECK.json beside each.

FOLDER.safetensors holds the `tokens` that eval scored and the `losses` that it gave them.
"""

import gc
import json
import os
import sys
import traceback
from pathlib import Path
from types import ModuleType

os.environ.update(
    HF_HUB_OFFLINE="1", USE_HUB_KERNELS="0", TQDM_DISABLE="1", OMP_NUM_THREADS="1", TORCHDYNAMO_DISABLE="1", TOKENIZERS_PARALLELISM="false",
    VLLM_NO_USAGE_STATS="1", DO_NOT_TRACK="1", VLLM_HOST_IP="127.0.0.1", GLOO_SOCKET_IFNAME="lo",
    VLLM_ENABLE_V1_MULTIPROCESSING="0",
)

# Some of vLLM's models import torchvision. Its build on PyPI has no operations for this module beside a torch for CPUs.
sys.modules["torchvision._meta_registrations"] = ModuleType("unused")

import numpy as np
from safetensors.numpy import load_file


def config_of(folder):
    return json.loads((folder / "config.json").read_text())


def integer_activations(folder):
    """The library's arguments for the export's activations, if those are symmetric integers."""
    groups = config_of(folder)["quantization_config"]["config_groups"].values()
    found = (group["input_activations"] for group in groups if group["input_activations"])
    return next((given for given in found if given["type"] == "int" and given["symmetric"]), None)


def windows_of(folder):
    return load_file(f"{folder}.safetensors")["tokens"].tolist()


def agreement(folder, losses):
    """Compares the losses of a consumer with eval's.

    A random model has much the same perplexity whatever is wrong with it. So `scatter` compares the single tokens: it is
    the deviation of their differences over that of the losses, which is 1.4 between two unrelated models.
    """
    expected = load_file(f"{folder}.safetensors")["losses"].astype(np.float64)
    losses = np.array(losses, np.float64)
    found, ours = np.exp(losses.mean()), np.exp(expected.mean())
    return dict(perplexity=found, eval=ours, gap=found / ours - 1, scatter=(losses - expected).std() / expected.std())


def check_each(name, version, check):
    """Runs `check` on each folder in a fork, which spares it the imports and keeps vLLM's global state apart."""
    gc.freeze()
    for folder in map(Path, sys.argv[1:]):
        result_path = Path(f"{folder}.{name}.json")
        result_path.write_text(json.dumps(dict(version=version, error="The process died.")))
        if child := os.fork():
            os.waitpid(child, 0)
            continue
        log = os.open(f"{folder}.{name}.log", os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
        for stream in (1, 2):
            os.dup2(log, stream)
        try:
            result = check(folder)
        except BaseException as error:
            traceback.print_exc()
            result = dict(error=f"{type(error).__name__}: {error}"[:300])
        result_path.write_text(json.dumps(dict(version=version, **result)))
        sys.stdout.flush()
        os._exit(0)
