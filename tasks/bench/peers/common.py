"""Helpers that the scripts for the peers share."""

import json
import resource
import sys

import numpy as np
import torch
from transformers import MODEL_FOR_CAUSAL_LM_MAPPING, AutoConfig, PreTrainedModel, PreTrainedTokenizerBase

# This is far above llm-compressor's default damping, with which GPTQ overfits the calibration text.
TUNED_DAMPING = 0.3


def model_class(folder: str) -> type[PreTrainedModel]:
    """Returns the model's class. This imports its code, which transformers would otherwise do during the timing."""
    return MODEL_FOR_CAUSAL_LM_MAPPING[type(AutoConfig.from_pretrained(folder))]


def load(architecture: type[PreTrainedModel], folder: str, dtype: torch.dtype = torch.float32) -> PreTrainedModel:
    """Loads the model with PyTorch's fused attention."""
    return architecture.from_pretrained(folder, dtype=dtype, attn_implementation="sdpa").eval()


def compress(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, windows: np.ndarray, recipe: list) -> None:
    """Runs a recipe of llm-compressor on these windows."""
    from datasets import Dataset
    from llmcompressor import oneshot

    oneshot(
        model=model,
        processor=tokenizer,
        dataset=Dataset.from_dict({"input_ids": windows.tolist(), "attention_mask": np.ones_like(windows).tolist()}),
        recipe=recipe,
        num_calibration_samples=windows.shape[0],
        max_seq_length=windows.shape[1],
    )


def report(**result: object) -> None:
    """Prints a result, with this process's peak resident memory, as the last line of the output."""
    # macOS reports the peak in bytes, and Linux in KiB.
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    print("\n" + json.dumps({**result, "peakMemoryBytes": peak}))
