"""Makes transformers compute a compressed-tensors checkpoint as vLLM would. The scripts in tests/oracle use this too."""

from pathlib import Path

import torch
from compressed_tensors.quantization import QuantizationArgs
from compressed_tensors.quantization.lifecycle import forward
from compressed_tensors.quantization.utils import compute_dynamic_scales_and_zp
from compressed_tensors.transform import TransformBase, TransformConfig, apply_transform_config
from safetensors import safe_open
from transformers import AutoConfig, AutoModelForCausalLM, CompressedTensorsConfig, PreTrainedModel


def load_with_transforms(
    folder: str | Path, dtype: torch.dtype = torch.float32, auto: type = AutoModelForCausalLM
) -> PreTrainedModel:
    """Loads a compressed model with any transforms that vLLM applies at inference and transformers skips."""
    config = AutoConfig.from_pretrained(folder)
    transforms = config.quantization_config.pop("transform_config", None)
    # This key of thinquant's stops transformers from loading a model without its transforms.
    for group in config.quantization_config["config_groups"].values():
        group.pop("requires", None)
    settings = CompressedTensorsConfig(dequantize=True)
    model = auto.from_pretrained(folder, config=config, dtype=dtype, quantization_config=settings).eval()
    if dtype == torch.float32:
        # compressed-tensors always unpacks FP4 to bf16.
        model = model.float()
    if transforms:
        apply_online_transforms(model, TransformConfig.model_validate(transforms), folder)
    return model


def apply_online_transforms(model: PreTrainedModel, transforms: TransformConfig, folder: str | Path) -> None:
    """Attaches the transforms that are not already multiplied into the weights."""
    for scheme in transforms.config_groups.values():
        scheme.apply = [args for args in scheme.apply if args.is_online()]
    apply_transform_config(model, transforms)
    # That drew any random matrix anew. The layers of a scheme share one matrix, which is stored under some of them.
    # transformers may have renamed their parents, so a matrix is found by its own name and its shape.
    matrices = {
        (name.rpartition(".")[2], *module.weight.shape): module.weight
        for name, module in model.named_modules()
        if isinstance(module, TransformBase)
    }
    for path in Path(folder).glob("*.safetensors"):
        with safe_open(path, "pt") as file:
            for name in file.keys():
                key = (name.removesuffix(".weight").rpartition(".")[2], *file.get_slice(name).get_shape())
                if key in matrices:
                    matrices[key].data.copy_(file.get_tensor(name))


def use_vllms_scales() -> None:
    """From now on, scales symmetric integer activations to the code 7 or 127, and not to the library's 7.5 or 127.5."""
    forward.compute_dynamic_scales_and_zp = scales_as_in_vllm


def scales_as_in_vllm(value: torch.Tensor, args: QuantizationArgs, **more: object) -> tuple[torch.Tensor, torch.Tensor]:
    scales, zero_points = compute_dynamic_scales_and_zp(value=value, args=args, **more)
    if args.type != "int" or not args.symmetric:
        return scales, zero_points
    largest_code = 2 ** (args.num_bits - 1) - 1
    return scales * (largest_code + 0.5) / largest_code, zero_points
