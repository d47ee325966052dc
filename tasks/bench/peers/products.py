"""Prints NumPy's best operations per second for three matrix products. Usage: products.py TOKENS WIDTH SECONDS"""

import json
import sys
from time import perf_counter

import numpy as np


def rate(operations: int, a: np.ndarray, b: np.ndarray, seconds: float) -> float:
    """Returns the best rate of a @ b. After a warm-up, it is repeated at least twice and for at least `seconds`."""
    out = a @ b
    times: list[float] = []
    while len(times) < 2 or sum(times) < seconds:
        started = perf_counter()
        np.matmul(a, b, out=out)
        times.append(perf_counter() - started)
    return operations / min(times)


def main(tokens: int, width: int, seconds: float) -> None:
    random = np.random.default_rng(0)
    x64 = random.standard_normal((tokens, width))
    weight64 = random.standard_normal((width, width))
    x = x64.astype(np.float32)
    weight = weight64.astype(np.float32)
    operations = 2 * tokens * width**2
    rates = {
        "f32": rate(operations, x, weight.T, seconds),
        "f64": rate(operations, x64, weight64.T, seconds),
        # NumPy sees that both factors are one array, and computes only one triangle of the result.
        "gram": rate(operations // 2, x.T, x, seconds),
    }
    print(json.dumps(rates))


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]))
