"""Has transformers score exports, or makes sure that it refuses those which are for vLLM alone.

It computes in f32, where it can agree with eval even on 4-bit activations, and the note gives its score in bf16. The
library scales integer activations to 7.5 or 127.5 where vLLM and eval scale them to 7 or 127. The score that is judged
is with vLLM's rule, and the note's is with the library's.
"""

import sys
from pathlib import Path

from cases import agreement, check_each, config_of, windows_of

sys.path.append(str(Path(__file__).parents[3] / "tasks/bench/peers"))

import torch
import transformers
from compressed import load_with_transforms, use_vllms_scales
from transformers import AutoModelForCausalLM, AutoModelForImageTextToText
from transformers.models.llama import modeling_llama  # Brings most of what the forks would import.

torch.set_grad_enabled(False)


def auto_class(folder):
    return AutoModelForImageTextToText if "text_config" in config_of(folder) else AutoModelForCausalLM


def load(folder, dtype, **more):
    return auto_class(folder).from_pretrained(folder, dtype=dtype, **more)


def load_whole(folder, dtype):
    model, report = load(folder, dtype, output_loading_info=True)
    assert not any(report.values()), report
    if dtype == torch.float32:
        # Before the first pass, the library unpacks FP4 to bf16, whatever type the model has.
        model.register_forward_pre_hook(lambda module, _: torch.nn.Module.float(module) and None)
    return model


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

    def score_in(dtype):
        model = load_with_transforms(folder, dtype, auto_class(folder)) if requirement else load_whole(folder, dtype)
        return score(folder, model)

    note = f"{score_in(torch.bfloat16)['gap']:+.2%} in bf16"
    if requirement:
        note += "; refused, so the library's own code ran the transforms"
    use_vllms_scales()
    return dict(score_in(torch.float32), isStandIn=bool(requirement), note=note)


check_each("transformersRan", transformers.__version__, check)
