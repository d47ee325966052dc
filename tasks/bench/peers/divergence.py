"""Prints the KL divergence of a compressed model from the dense one, for each text.

Usage: divergence.py DENSE MODEL WINDOWS.npy...
"""

import sys
from pathlib import Path

import numpy as np
import torch
from common import load, model_class, report
from compressed_tensors.quantization import QuantizationArgs
from compressed_tensors.quantization.lifecycle import forward
from compressed_tensors.quantization.utils import compute_dynamic_scales_and_zp
from compressed_tensors.transform import TransformBase, TransformConfig, apply_transform_config
from safetensors.torch import load_file
from transformers import AutoConfig, AutoModelForCausalLM, CompressedTensorsConfig, PreTrainedModel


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
    """Loads a compressed model in f32, with the transforms that vLLM applies at inference and transformers skips."""
    config = AutoConfig.from_pretrained(folder)
    transforms = config.quantization_config.pop("transform_config", None)
    # This key of thinquant's stops transformers from loading a model without its transforms.
    for group in config.quantization_config["config_groups"].values():
        group.pop("requires", None)
    settings = CompressedTensorsConfig(dequantize=True)
    model = AutoModelForCausalLM.from_pretrained(
        folder, config=config, dtype=torch.float32, quantization_config=settings
    )
    # compressed-tensors always unpacks FP4 to bf16.
    model = model.float().eval()
    if transforms:
        apply_online_transforms(model, TransformConfig.model_validate(transforms), folder)
    return model


def apply_online_transforms(model: PreTrainedModel, transforms: TransformConfig, folder: str) -> None:
    """Attaches the transforms that are not already multiplied into the weights."""
    for scheme in transforms.config_groups.values():
        scheme.apply = [args for args in scheme.apply if args.is_online()]
    apply_transform_config(model, transforms)
    # That drew any random matrix anew. The layers of a scheme share one matrix, which is stored under some of them.
    stored = {name: tensor for path in Path(folder).glob("*.safetensors") for name, tensor in load_file(path).items()}
    for name, module in model.named_modules():
        if isinstance(module, TransformBase) and f"{name}.weight" in stored:
            module.weight.data.copy_(stored[f"{name}.weight"])


def scales_as_in_vllm(value: torch.Tensor, args: QuantizationArgs, **more: object) -> tuple[torch.Tensor, torch.Tensor]:
    """Returns dynamic scales. vLLM maps the largest value to the code 7 or 127, and compressed-tensors to 7.5 or 127.5."""
    scales, zero_points = compute_dynamic_scales_and_zp(value=value, args=args, **more)
    if args.type != "int":
        return scales, zero_points
    largest_code = 2 ** (args.num_bits - 1) - 1
    return scales * (largest_code + 0.5) / largest_code, zero_points


forward.compute_dynamic_scales_and_zp = scales_as_in_vllm

if __name__ == "__main__":
    main(*sys.argv[1:])
