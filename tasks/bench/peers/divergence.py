"""Prints the KL divergence of a compressed model from the dense one, for each text.

Usage: divergence.py DENSE MODEL WINDOWS.npy...
"""

import sys

import numpy as np
import torch
from common import load, model_class, report
from transformers import AutoModelForCausalLM, CompressedTensorsConfig, PreTrainedModel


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
    compressed = load_compressed(folder)
    report(kl=[divergence(dense, compressed, path) for path in paths])


def load_compressed(folder: str) -> PreTrainedModel:
    """Loads a compressed model in f32. It needs a cast, because compressed-tensors always unpacks FP4 to bf16."""
    settings = CompressedTensorsConfig(dequantize=True)
    model = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32, quantization_config=settings)
    return model.float().eval()


if __name__ == "__main__":
    main(*sys.argv[1:])
