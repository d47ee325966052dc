"""Times transformers on a dense model's perplexity. Usage: score.py MODEL WINDOWS.npy"""

import math
import sys
from time import perf_counter

import numpy as np
import torch
from common import load, model_class, report
from transformers import PreTrainedModel


@torch.no_grad()
def loss(model: PreTrainedModel, window: torch.Tensor) -> float:
    """Returns the mean cross-entropy of all tokens after the first."""
    logits = model(window[None], use_cache=False).logits[0]
    return torch.nn.functional.cross_entropy(logits[:-1], window[1:]).item()


def main(folder: str, windows_path: str) -> None:
    model = load(model_class(folder), folder)
    windows = torch.from_numpy(np.load(windows_path)).long()
    # The first call is a warm-up.
    loss(model, windows[0])
    started = perf_counter()
    losses = [loss(model, window) for window in windows]
    report(seconds=perf_counter() - started, perplexity=math.exp(sum(losses) / len(losses)))


if __name__ == "__main__":
    main(*sys.argv[1:])
