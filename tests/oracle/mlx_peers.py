"""Makes mlx-lm's own 4-bit files of a model, and scores any MLX files, for the table in docs/mlx.md.

    python tests/oracle/mlx_peers.py convert MODEL OUT
    python tests/oracle/mlx_peers.py gptq MODEL OUT CALIBRATION
    python tests/oracle/mlx_peers.py dwq MODEL OUT CALIBRATION LEARNING_RATE
    python tests/oracle/mlx_peers.py score MODEL TEXT,TEXT WINDOWS FOLDER...
    python tests/oracle/mlx_peers.py kernels MODEL TEXT TOKENS FOLDER...

CALIBRATION is the tokens.npy in which a store holds the text that the model wrote for a run of thinquant.

MLX's quantized and bf16 products are very slow on a CPU, so everything here but `kernels` multiplies dequantized weights in
f32. Its wheel for Linux has the reference BLAS, and LD_PRELOAD with MKL or OpenBLAS makes those products 20 times as fast.
"""

import copy
import sys
from pathlib import Path

import mlx.core as mx
import mlx.nn as nn
import mlx.optimizers as optimizers
import mlx_lm
import numpy as np
from mlx_lm.quant.dwq import dwq_quantize
from mlx_lm.quant.gptq import gptq_quantize
from mlx_lm.utils import dequantize_model, quantize_model, save

BITS = 4
GROUP = 64
WINDOW = 512


def load_in_f32(path):
    model, tokenizer, config = mlx_lm.load(path, return_config=True)
    model.set_dtype(mx.float32)
    return dequantize_model(model), tokenizer, config


def convert(source, out):
    mlx_lm.convert(source, out, quantize=True, q_bits=BITS, q_group_size=GROUP)


def gptq(source, out, calibration):
    """mlx_lm.gptq with its defaults, which give the embeddings 6 bits."""
    model, tokenizer, config = load_in_f32(source)
    windows = mx.load(calibration)
    model, config["quantization"] = gptq_quantize(model, windows, BITS, GROUP, 6, GROUP, batch_size=2)
    model.set_dtype(mx.bfloat16)
    save(out, source, model, tokenizer, config)


def dequantized(layer):
    """A quantized layer's weight, as a function of its scales and biases that MLX can differentiate."""
    ones = mx.ones(layer.scales.shape)
    codes = mx.dequantize(layer.weight, ones, 0 * ones, layer.group_size, layer.bits)
    by_group = mx.unflatten(codes, -1, (-1, layer.group_size))
    return (by_group * layer.scales[..., None] + layer.biases[..., None]).flatten(-2)


def dwq(source, out, calibration, learning_rate):
    """One pass of mlx_lm.dwq, with one window in each step."""
    teacher, tokenizer, config = mlx_lm.load(source, return_config=True)
    student, config = quantize_model(copy.deepcopy(teacher), config, GROUP, BITS)
    teacher.set_dtype(mx.float32)
    student.set_dtype(mx.float32)
    nn.QuantizedLinear.__call__ = nn.QuantizedEmbedding.as_linear = lambda layer, x: x @ dequantized(layer).T
    nn.QuantizedEmbedding.__call__ = lambda layer, tokens: dequantized(layer)[tokens]
    windows = [(window, 0) for window in mx.load(calibration).tolist()]
    optimizer = optimizers.Adam(learning_rate=float(learning_rate), bias_correction=True)
    targets = lambda batch, index, split: teacher(batch)
    # It only prints the loss on its validation set, so one window of the same text will do for that.
    dwq_quantize(student, targets, optimizer, windows, windows[:1], 1, WINDOW, seed=123, dtype=mx.float32)
    student.set_dtype(mx.bfloat16)
    save(out, source, student, tokenizer, config)


def windows_of(tokenizer, path, count, length=WINDOW):
    """So many windows, evenly spaced over a text."""
    tokens = tokenizer.encode(Path(path).read_text())
    starts = np.linspace(0, len(tokens) - length, count).astype(int)
    return [mx.array([tokens[start : start + length]]) for start in starts]


def log_probabilities(model, window):
    logits = np.array(model(window)[0].astype(mx.float32))
    logits -= logits.max(-1, keepdims=True)
    return logits - np.log(np.exp(logits).sum(-1, keepdims=True))


def kl(reference, other):
    return float((np.exp(reference) * (reference - other)).sum(-1).mean())


def score(source, texts, count, *folders):
    """Prints each folder's size, and its KL divergence on each text, with the standard error over the windows."""
    dense, tokenizer, _ = load_in_f32(source)
    models = {folder: load_in_f32(folder)[0] for folder in folders}
    for text in texts.split(","):
        scores = {folder: [] for folder in folders}
        for window in windows_of(tokenizer, text, int(count)):
            reference = log_probabilities(dense, window)
            for folder, model in models.items():
                scores[folder].append(kl(reference, log_probabilities(model, window)))
        for folder, values in scores.items():
            size = sum(path.stat().st_size for path in Path(folder).glob("model*.safetensors"))
            error = np.std(values, ddof=1) / np.sqrt(len(values))
            print(f"{Path(text).name} {folder}: {size} bytes, KL {np.mean(values):.4f} ± {error:.4f}", flush=True)


def kernels(source, text, length, *folders):
    """Prints each folder's KL divergence on one short window, as `score` computes it and as mlx-lm itself does."""
    dense, tokenizer, _ = load_in_f32(source)
    [window] = windows_of(tokenizer, text, 1, int(length))
    reference = log_probabilities(dense, window)
    for folder in folders:
        in_f32 = kl(reference, log_probabilities(load_in_f32(folder)[0], window))
        as_loaded = kl(reference, log_probabilities(mlx_lm.load(folder)[0], window))
        print(f"{folder}: KL {in_f32:.4f} in f32, {as_loaded:.4f} by mlx-lm's kernels")


COMMANDS = {command.__name__: command for command in [convert, gptq, dwq, score, kernels]}
COMMANDS[sys.argv[1]](*sys.argv[2:])
