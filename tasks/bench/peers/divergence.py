"""The KL divergence of a compressed model from the dense one, for each text. Usage: divergence.py DENSE MODEL WINDOWS.npy..."""

import sys

import numpy as np
import torch
from common import load, model_class, report
from transformers import AutoModelForCausalLM, CompressedTensorsConfig, PreTrainedModel


def predictions(model: PreTrainedModel, window: torch.Tensor) -> torch.Tensor:
    return model(window[None], use_cache=False).logits[0].log_softmax(-1)


@torch.no_grad()
def divergence(dense: PreTrainedModel, other: PreTrainedModel, path: str) -> float:
    """The mean over all tokens."""
    sums = [
        torch.nn.functional.kl_div(predictions(other, window), predictions(dense, window), reduction="batchmean", log_target=True)
        for window in torch.from_numpy(np.load(path)).long()
    ]
    return torch.stack(sums).mean().item()


def main(dense_folder: str, folder: str, *paths: str) -> None:
    dense, other = load(model_class(dense_folder), dense_folder), load_compressed(folder)
    report(kl=[divergence(dense, other, path) for path in paths])


def load_compressed(folder: str) -> PreTrainedModel:
    """The library unpacks FP4 to bf16, whatever type the model has."""
    settings = CompressedTensorsConfig(dequantize=True)
    return AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32, quantization_config=settings).float().eval()


if __name__ == "__main__":
    main(*sys.argv[1:])
