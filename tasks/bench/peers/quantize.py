"""Times llm-compressor from a checkpoint to rotated int4 weights on disk. Usage: quantize.py MODEL WINDOWS.npy OUT"""

import math
import sys
from time import perf_counter

import numpy as np
import torch
from common import compress, load, model_class, report
from compressed_tensors.quantization import QuantizationArgs, QuantizationScheme
from compressed_tensors.utils import get_head_dim
from llmcompressor.modifiers import Modifier
from llmcompressor.modifiers.gptq import GPTQModifier
from llmcompressor.modifiers.transform import SpinQuantModifier
from transformers import AutoTokenizer, PretrainedConfig


def recipe(config: PretrainedConfig) -> list[Modifier]:
    """Returns a recipe of R1, R2 and R4, then GPTQ with one scale per row. All other settings keep their defaults."""
    # The size of llm-compressor's Hadamard matrices must be a power of two. A block-diagonal matrix fits any width,
    # and takes it less time than a full one.
    block_size = math.gcd(config.hidden_size, config.intermediate_size, get_head_dim(config), 2**16)
    weights = QuantizationArgs(num_bits=4, type="int", symmetric=True, strategy="channel")
    scheme = QuantizationScheme(targets=["Linear"], weights=weights)
    return [
        SpinQuantModifier(rotations=["R1", "R2", "R4"], transform_block_size=block_size, precision=torch.float32),
        GPTQModifier(config_groups={"linears": scheme}, ignore=["lm_head"]),
    ]


def main(folder: str, windows_path: str, out: str) -> None:
    windows = np.load(windows_path)
    architecture = model_class(folder)
    tokenizer = AutoTokenizer.from_pretrained(folder)

    started = perf_counter()
    model = load(architecture, folder)
    loaded = perf_counter()
    compress(model, tokenizer, windows, recipe(model.config))
    quantized = perf_counter()
    model.save_pretrained(out, save_compressed=True)
    saved = perf_counter()
    stages = {"load": loaded - started, "oneshot": quantized - loaded, "save": saved - quantized}
    report(seconds=saved - started, stages=stages)


if __name__ == "__main__":
    main(*sys.argv[1:])
