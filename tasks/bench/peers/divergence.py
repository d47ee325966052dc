"""Prints the KL divergence of a compressed model from the dense one, for each text.

Usage: divergence.py DENSE MODEL WINDOWS.npy...
"""

import sys

import numpy as np
import torch
from common import load, model_class, report
from compressed import load_with_transforms, use_vllms_scales
from transformers import PreTrainedModel


def log_probabilities(model: PreTrainedModel, window: torch.Tensor) -> torch.Tensor:
    return model(window[None], use_cache=False).logits[0].log_softmax(-1)


@torch.no_grad()
def divergence(dense: PreTrainedModel, compressed: PreTrainedModel, path: str) -> float:
    """Returns the mean KL divergence over all tokens of the windows that are stored at `path`."""
    window_means = []
    for window in torch.from_numpy(np.load(path)).long():
        predicted = log_probabilities(compressed, window)
        target = log_probabilities(dense, window)
        window_means.append(torch.nn.functional.kl_div(predicted, target, reduction="batchmean", log_target=True))
    return torch.stack(window_means).mean().item()


def main(dense_folder: str, folder: str, *paths: str) -> None:
    dense = load(model_class(dense_folder), dense_folder)
    use_vllms_scales()
    compressed = load_with_transforms(folder)
    report(kl=[divergence(dense, compressed, path) for path in paths])


if __name__ == "__main__":
    main(*sys.argv[1:])
