"""Makes a bf16 checkpoint of each tiny model that run.ts lists, at widths that vLLM's kernels take.

    python tests/oracle/vllm/models.py FOLDER...

Each FOLDER holds the config.json of a fixture. transformers saves the model, so the tensors' names are its own.
"""

import json
import sys
from pathlib import Path

import torch
from safetensors.torch import load_file, save_file
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForImageTextToText, logging

sys.path.insert(0, str(Path(__file__).parent.parent))
from seeded_checkpoints import seeded

# Each of these replaces the fixture's value, if the fixture has one that is not zero.
SIZES = dict(
    hidden_size=128, intermediate_size=256, num_attention_heads=4, head_dim=32, global_head_dim=64,
    hidden_size_per_layer_input=32, moe_intermediate_size=128, shared_expert_intermediate_size=128,
    linear_num_key_heads=1, linear_num_value_heads=2, linear_key_head_dim=128, linear_value_head_dim=128,
    linear_conv_kernel_dim=4,
    shared_intermediate_size=128, moe_shared_expert_intermediate_size=128, block_ff_dim=384,
    mamba_expand=2, mamba_n_heads=32, mamba_d_head=8, mamba_d_state=16, mamba_num_heads=32, mamba_head_dim=8,
)

BY_TYPE = dict(
    # vLLM takes no Qwen2 in which only some layers have a sliding window.
    qwen2=dict(use_sliding_window=False, sliding_window=None, layer_types=None),
    # vLLM and transformers differ on these settings, which no published model has.
    gemma3_text=dict(attn_logit_softcapping=None),
    granitemoehybrid=dict(time_step_limit=[0.0, 1e6]),
    qwen3_5_text=dict(attention_bias=False),
    # The published configs have these keys. vLLM needs them, though transformers does not.
    lfm2=dict(conv_dim=SIZES["hidden_size"], block_dim=SIZES["hidden_size"]),
    qwen3_vl_moe_text=dict(norm_topk_prob=True),
    # vLLM's kernels for latent attention take only the published sizes, and its router needs the published keys.
    deepseek_v3=dict(
        q_lora_rank=128, kv_lora_rank=512, qk_rope_head_dim=64, head_dim=64, qk_nope_head_dim=128, qk_head_dim=192,
        v_head_dim=128, topk_method="noaux_tc", scoring_func="sigmoid",
    ),
)


def widened(config):
    if "text_config" in config:
        if config["model_type"] == "gemma3":
            config["text_config"]["final_logit_softcapping"] = None
        text, vision = widened(config["text_config"]), config["vision_config"]
        output = {key: text["hidden_size"] for key in vision.keys() & {"out_hidden_size"}}
        return config | dict(text_config=text, vision_config=vision | output, dtype="bfloat16")
    wide = config | {key: size for key, size in SIZES.items() if config.get(key)} | dict(dtype="bfloat16")
    wide["num_key_value_heads"] = 4 if config["num_key_value_heads"] == config["num_attention_heads"] else 2
    if config.get("per_layer_config"):
        larger = dict(head_dim=SIZES["global_head_dim"])
        wide["per_layer_config"] = {layer: keys | larger for layer, keys in config["per_layer_config"].items()}
    wide |= BY_TYPE.get(config.get("model_type"), {})
    rope = wide.get("rope_parameters") or {}
    pairs = int(SIZES["head_dim"] * rope.get("partial_rotary_factor", 1)) // 2
    if "mrope_section" in rope:
        rope["mrope_section"] = [pairs // 2, pairs // 4, pairs // 4]
    # vLLM takes LongRoPE's factors by the longest text that it is set up for, and transformers by the text at hand.
    if "long_factor" in rope:
        rope["short_factor"] = rope["long_factor"] = [1 + pair / 4 for pair in range(pairs)]
    return wide


def make(folder):
    config = widened(json.loads((folder / "config.json").read_text()))
    (folder / "config.json").write_text(json.dumps(config))
    auto = AutoModelForImageTextToText if "text_config" in config else AutoModelForCausalLM
    auto.from_config(AutoConfig.from_pretrained(folder)).save_pretrained(folder)
    (folder / "config.json").write_text(json.dumps(config))
    tensors = load_file(folder / "model.safetensors")
    save_file({name: seeded(name, tensor.shape).bfloat16() for name, tensor in tensors.items()}, folder / "model.safetensors")


if __name__ == "__main__":
    logging.disable_progress_bar()
    for folder in sys.argv[1:]:
        make(Path(folder))
