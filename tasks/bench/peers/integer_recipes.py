"""llm-compressor's recipes for the integer schemes that vLLM serves."""

import math

import numpy as np
import torch
from common import TUNED_DAMPING, compress
from compressed_tensors.quantization import QuantizationArgs, QuantizationScheme
from llmcompressor.modifiers import Modifier
from llmcompressor.modifiers.gptq import GPTQModifier
from llmcompressor.modifiers.quantization import QuantizationModifier
from llmcompressor.modifiers.transform import AWQModifier, QuIPModifier, SpinQuantModifier
from llmcompressor.pipelines.cache import IntermediatesCache
from transformers import PreTrainedModel, PreTrainedTokenizerBase

PRESETS = ("w4a4", "w4a8", "w4a16")

# AWQ pins its activations in memory, which fails on a machine without a GPU.
IntermediatesCache.pin_memory = lambda *_: None


class UncentredSpinQuant(SpinQuantModifier):
    """SpinQuantModifier subtracts each embedding's mean, which changes a model with RMSNorm. This one does not."""

    def _center_embeddings(self, model: PreTrainedModel) -> None:
        pass


def group_size_of(model: PreTrainedModel) -> int:
    """Returns the size of thinquant's groups, which is 128 if that divides the input of every layer."""
    return math.gcd(128, *(layer.in_features for layer in model.modules() if isinstance(layer, torch.nn.Linear)))


def scheme_of(preset: str, group_size: int, observer: str | None) -> dict:
    """Returns the arguments that give a modifier the scheme of one of thinquant's presets."""
    groups = {"strategy": "group", "group_size": group_size}
    activations = {
        "w4a4": QuantizationArgs(num_bits=4, dynamic=True, **groups),
        "w4a8": QuantizationArgs(num_bits=8, dynamic=True, strategy="token"),
        "w4a16": None,
    }
    weights = QuantizationArgs(num_bits=4, **groups, **({"observer": observer} if observer else {}))
    scheme = QuantizationScheme(targets=["Linear"], weights=weights, input_activations=activations[preset])
    return {"config_groups": {"linears": scheme}, "ignore": ["lm_head"]}


def smoothed_by_awq(
    model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, windows: np.ndarray
) -> dict[str, torch.Tensor]:
    """Returns the model's weights after AWQ has scaled their channels, and before any rounding."""
    copy = type(model).from_pretrained(model.name_or_path, dtype=model.dtype)
    rounding = QuantizationModifier(**scheme_of("w4a16", group_size_of(model), None))
    compress(copy, tokenizer, windows, [AWQModifier(duo_scaling="both"), rounding])
    smoothed = copy.state_dict()
    return {name: smoothed[name] for name in model.state_dict()}


def recipe_of(tool: str, preset: str, group_size: int) -> list[Modifier]:
    """Returns a tool's modifiers. Those with AWQ expect a model that `smoothed_by_awq` has prepared."""
    if tool == "llm-compressor":
        gptq = GPTQModifier(**scheme_of(preset, group_size, None))
    else:
        gptq = GPTQModifier(**scheme_of(preset, group_size, "imatrix_mse"), dampening_frac=TUNED_DAMPING)
    hadamard = {"transform_type": "hadamard", "transform_block_size": group_size, "precision": torch.float32}
    if tool == "llm-compressor-awq":
        return [QuantizationModifier(**scheme_of(preset, group_size, "imatrix_mse"))]
    if tool == "llm-compressor-awq-quip":
        return [QuIPModifier(rotations=["v"], **hadamard), gptq]
    if tool == "llm-compressor-awq-gptq" or preset == "w4a16":
        return [gptq]
    rotate = SpinQuantModifier if tool == "llm-compressor" else UncentredSpinQuant
    return [rotate(rotations=["R1", "R2", "R4"], **hadamard), gptq]


def quantize(
    model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, windows: np.ndarray, tool: str, preset: str
) -> None:
    """Quantizes a model in place, with one of the recipes that served_cases.ts describes."""
    if tool.startswith("llm-compressor-awq"):
        model.load_state_dict(smoothed_by_awq(model, tokenizer, windows))
    compress(model, tokenizer, windows, recipe_of(tool, preset, group_size_of(model)))
