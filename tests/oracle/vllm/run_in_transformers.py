"""Has transformers score exports, or makes sure that it refuses those which are for vLLM alone.

It computes in f32, where it can agree with eval even on 4-bit activations, and the note gives its score in bf16. The
library scales integer activations to 7.5 or 127.5 where vLLM and eval scale them to 7 or 127. The score that is judged
is with vLLM's rule, and the note's is with the library's.
"""

import json
import shutil
import tempfile
from pathlib import Path

from cases import agreement, check_each, config_of, integer_activations, windows_of

import torch
import transformers
from compressed_tensors.quantization.utils import helpers
from compressed_tensors.transform import TransformConfig, apply_transform_config
from safetensors.torch import load_file
from transformers import AutoModelForCausalLM, AutoModelForImageTextToText
from transformers.models.llama import modeling_llama  # Brings most of what the forks would import.

torch.set_grad_enabled(False)


def load(folder, dtype, **more):
    auto = AutoModelForImageTextToText if "text_config" in config_of(folder) else AutoModelForCausalLM
    return auto.from_pretrained(folder, dtype=dtype, **more)


def load_whole(folder, dtype):
    model, report = load(folder, dtype, output_loading_info=True)
    assert not any(report.values()), report
    if dtype == torch.float32:
        # Before the first pass, the library unpacks FP4 to bf16, whatever type the model has.
        model.register_forward_pre_hook(lambda module, _: torch.nn.Module.float(module) and None)
    return model


def load_with_transforms(folder, dtype):
    """Loads an export as transformers would without its transforms, and has the library add those."""
    config = config_of(folder)
    for group in config["quantization_config"]["config_groups"].values():
        del group["requires"]
    transforms = TransformConfig.model_validate(config["quantization_config"].pop("transform_config"))
    for scheme in transforms.config_groups.values():
        scheme.apply = [args for args in scheme.apply if args.is_online()]
    with tempfile.TemporaryDirectory() as copy:
        shutil.copytree(folder, copy, dirs_exist_ok=True)
        Path(copy, "config.json").write_text(json.dumps(config))
        model = load(Path(copy), dtype)
        # The first pass unpacks the weights.
        model(torch.tensor([[0]]), use_cache=False)
    apply_transform_config(model, transforms)
    matrices = [matrix for name, matrix in load_file(folder / "model.safetensors").items() if "_input.weight" in name]
    for name, parameter in model.named_parameters():
        if matrices and name.endswith("_input.weight"):
            parameter.copy_(matrices[0])
    return model


def use_vllms_scales(bits):
    library_rule, largest = helpers.calculate_qparams, 2 ** (bits - 1) - 1

    def vllms_rule(*args, **more):
        scale, zero = library_rule(*args, **more)
        return scale * (largest + 0.5) / largest, zero

    helpers.calculate_qparams = vllms_rule


def score(folder, model):
    losses, windows = [], torch.tensor(windows_of(folder))
    for batch in windows.split(max(1, 1024 // windows.shape[1])):
        logits = model(batch, use_cache=False).logits[:, :-1].float()
        losses += torch.nn.functional.cross_entropy(logits.transpose(1, 2), batch[:, 1:], reduction="none").tolist()
    return agreement(folder, losses)


def refuses(folder):
    try:
        load(folder, torch.float32)
    except ValueError as error:
        return "vLLM" in str(error)
    return False


def check(folder):
    requirement = config_of(folder)["quantization_config"]["config_groups"]["group_0"].get("requires")
    if requirement:
        assert refuses(folder), "transformers loaded a model that is for vLLM alone"
    if requirement and "experts" in requirement:
        return dict(isStandIn=True, note="refused, as it should be")
    loader = load_with_transforms if requirement else load_whole
    note = f"{score(folder, loader(folder, torch.bfloat16))['gap']:+.2%} in bf16"
    if requirement:
        note += "; refused, so the library's own code ran the transforms"
    if activations := integer_activations(folder):
        use_vllms_scales(activations["num_bits"])
    return dict(score(folder, loader(folder, torch.float32)), isStandIn=bool(requirement), note=note)


check_each("transformersRan", transformers.__version__, check)
