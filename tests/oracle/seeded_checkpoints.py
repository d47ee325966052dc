"""Records what transformers computes from tiny checkpoints whose weights follow from their names.

    USE_HUB_KERNELS=0 python tests/oracle/seeded_checkpoints.py [NAME ...] [--keep FOLDER]

transformers saves each model, so the config and the tensors' names and shapes are its own. Only those and some logits
are kept: tests/support/seeded_models.ts makes the same weights again. Without names, it records all of MODELS. FOLDER
keeps the checkpoints too.
"""

import argparse
import copy
import json
import tempfile
import zlib
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file, save_file
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForImageTextToText, logging

ROOT = Path(__file__).parent.parent / "fixtures" / "seeded"
VOCABULARY = 272
# More tokens than a chunk of linear attention has. Of the logits, those of every 16th word are kept.
TOKENS, STRIDE = [(37 * i * i + 11 * i + 5) % 260 for i in range(70)], 16
LOCAL, GLOBAL, LINEAR = "sliding_attention", "full_attention", "linear_attention"
DROP = object()


def sizes(hidden, intermediate, heads, kv_heads, layers=2, **rest):
    return dict(
        hidden_size=hidden, intermediate_size=intermediate, num_attention_heads=heads, num_key_value_heads=kv_heads,
        num_hidden_layers=layers, max_position_embeddings=128, vocab_size=VOCABULARY, bos_token_id=0, eos_token_id=0,
        pad_token_id=0, **rest,
    )


def delta(key_heads, heads, key_size, size, **rest):
    return dict(
        linear_num_key_heads=key_heads, linear_num_value_heads=heads, linear_key_head_dim=key_size,
        linear_value_head_dim=size, layer_types=[LINEAR, GLOBAL], **rest,
    )


def granite_mamba(heads, groups, state_size, **rest):
    return dict(mamba_n_heads=heads, mamba_n_groups=groups, mamba_d_state=state_size, **rest)


def nemotron(hidden, intermediate, blocks, heads, head_size, groups, state_size, **rest):
    keys = sizes(hidden, intermediate, 2, 1, len(blocks), layers_block_type=blocks, **rest)
    return dict(keys, mamba_num_heads=heads, mamba_head_dim=head_size, n_groups=groups, ssm_state_size=state_size)


def latent(query_rank, kv_rank, plain_size, rope_size, value_size):
    return dict(
        q_lora_rank=query_rank, kv_lora_rank=kv_rank, qk_nope_head_dim=plain_size, qk_rope_head_dim=rope_size,
        v_head_dim=value_size,
    )


def tower(**rest):
    return dict(hidden_size=8, intermediate_size=8, num_hidden_layers=1, num_attention_heads=1, patch_size=2, **rest)


def qwen_nested(text, **vision_keys):
    vision = dict(depth=1, hidden_size=8, intermediate_size=8, num_heads=1, patch_size=2, num_position_embeddings=4)
    return dict(
        text_config=text, vision_config=dict(vision, out_hidden_size=text["hidden_size"]) | vision_keys,
        image_token_id=270, video_token_id=271, vision_start_token_id=268, vision_end_token_id=269,
        tie_word_embeddings=text.get("tie_word_embeddings", False),
    )


MROPE = dict(rope_type="default", rope_theta=300.0, mrope_section=[2, 1, 1], mrope_interleaved=True)
VL_ROPE = dict(MROPE, mrope_section=[6, 5, 5])
YARN = dict(rope_type="yarn", factor=8.0, original_max_position_embeddings=16)
SCALED_QUERIES = dict(YARN, rope_theta=300.0, mscale=1.0, mscale_all_dim=1.0, llama_4_scaling_beta=0.3)
SHARING = dict(layer_types=[LOCAL, GLOBAL, LOCAL, GLOBAL], num_kv_shared_layers=2, sliding_window=7)

# name: (model_type, config, changes that give the saved config the spelling of the hub). A name that is a model_type
# has widths that GGUF takes.
MODELS = {
    "smollm3": ("smollm3", sizes(64, 32, 2, 1, 4), {}),
    "smollm3-sliding": ("smollm3", sizes(
        36, 52, 3, 1, no_rope_layers=[0, 1], use_sliding_window=True, sliding_window=7, attention_bias=True,
        mlp_bias=True, tie_word_embeddings=False,
    ), dict(layer_types=DROP, rope_parameters=DROP)),
    "granite": ("granite", sizes(
        64, 96, 2, 1, embedding_multiplier=6.0, logits_scaling=2.5, residual_multiplier=0.4, attention_multiplier=0.11,
        tie_word_embeddings=True,
    ), {}),
    "granite-biased": ("granite", sizes(
        40, 52, 4, 4, residual_multiplier=0.22, attention_bias=True, mlp_bias=True,
    ), dict(attention_multiplier=DROP)),
    "granitemoe": ("granitemoe", sizes(
        64, 32, 2, 1, num_local_experts=5, num_experts_per_tok=3, embedding_multiplier=6.0, logits_scaling=2.5,
        residual_multiplier=0.4, attention_multiplier=0.11, tie_word_embeddings=True,
    ), {}),
    "granitemoe-stacked": ("granitemoe", sizes(36, 20, 3, 3, 1, num_local_experts=3, attention_bias=True), {}),
    "glm4_moe": ("glm4_moe", sizes(
        64, 96, 2, 1, head_dim=64, attention_bias=True, use_qk_norm=True, moe_intermediate_size=32, n_routed_experts=8,
        num_experts_per_tok=3, n_group=2, topk_group=1, routed_scaling_factor=2.5,
    ), dict(rope_parameters=DROP, rope_theta=500.0)),
    "glm4_moe-stacked": ("glm4_moe", sizes(
        36, 52, 3, 3, 1, moe_intermediate_size=20, n_routed_experts=6, num_experts_per_tok=4, n_shared_experts=2,
        n_group=3, topk_group=2, first_k_dense_replace=0, norm_topk_prob=False, tie_word_embeddings=True,
    ), dict(rope_parameters=DROP, partial_rotary_factor=DROP)),
    "olmo2": ("olmo2", sizes(64, 96, 2, 2), {}),
    "olmo2-grouped": ("olmo2", sizes(48, 52, 4, 2, attention_bias=True, tie_word_embeddings=True), dict(rms_norm_eps=DROP)),
    "olmo3": ("olmo3", sizes(64, 32, 2, 1, sliding_window=7, layer_types=[LOCAL, GLOBAL]), dict(
        rope_parameters=DROP, rope_theta=500000, rope_scaling=YARN,
    )),
    "olmo3-bases": ("olmo3", sizes(
        36, 20, 3, 3, 4, sliding_window=9, attention_bias=True, tie_word_embeddings=True, rope_parameters={
            GLOBAL: dict(YARN, rope_theta=900.0, attention_factor=1.5), LOCAL: dict(rope_type="default", rope_theta=50.0),
        },
    ), dict(layer_types=DROP)),
    "ministral3": ("ministral3", sizes(64, 32, 2, 1, head_dim=16, rope_parameters=SCALED_QUERIES), {}),
    "ministral3-nested": ("mistral3", dict(
        text_config=sizes(
            32, 32, 4, 2, model_type="ministral3", head_dim=24, rope_parameters=dict(SCALED_QUERIES, mscale_all_dim=0.5),
        ),
        vision_config=tower(model_type="pixtral", image_size=8, head_dim=8), image_token_index=270,
    ), {}),
    "qwen3_vl_text": ("qwen3_vl", qwen_nested(
        sizes(64, 32, 2, 1, 3, head_dim=32, rope_parameters=VL_ROPE), depth=2, deepstack_visual_indexes=[0, 1],
    ), dict(text_config=dict(rope_parameters=DROP, rope_scaling=dict(VL_ROPE, rope_theta=500000.0)))),
    "qwen3_vl_moe_text": ("qwen3_vl_moe", qwen_nested(sizes(
        64, 32, 2, 1, head_dim=32, rope_parameters=VL_ROPE, num_experts=4, num_experts_per_tok=2, moe_intermediate_size=96,
        tie_word_embeddings=False,
    ), deepstack_visual_indexes=[0]), dict(text_config=dict(num_local_experts=DROP, num_experts=4))),
    "qwen3_vl_moe-stacked": ("qwen3_vl_moe", qwen_nested(sizes(
        36, 52, 3, 1, num_experts=5, moe_intermediate_size=20, mlp_only_layers=[0], attention_bias=True,
        tie_word_embeddings=True,
    ), deepstack_visual_indexes=[]), dict(text_config=dict(rope_parameters=DROP, num_experts_per_tok=DROP))),
    "gemma4_unified_text": ("gemma4_unified_text", sizes(
        64, 32, 2, 2, head_dim=16, global_head_dim=32, num_global_key_value_heads=1, attention_k_eq_v=True,
        layer_types=[LOCAL, GLOBAL], sliding_window=7, final_logit_softcapping=3.0,
    ), {}),
    "gemma4_unified-nested": ("gemma4_unified", dict(
        text_config=sizes(32, 32, 4, 2, 4, head_dim=8, global_head_dim=24, use_double_wide_mlp=True, **SHARING),
        vision_config=dict(patch_size=2, pooling_kernel_size=1, mm_embed_dim=8, mm_posemb_size=4, output_proj_dims=8),
        audio_config=dict(audio_embed_dim=8),
    ), dict(text_config=dict(per_layer_config=DROP, global_head_dim=24))),
    "gemma3_text": ("gemma3_text", sizes(
        64, 96, 2, 1, head_dim=32, query_pre_attn_scalar=32, sliding_window=7, layer_types=[LOCAL, GLOBAL],
        final_logit_softcapping=4.0,
    ), {}),
    "gemma3-nested": ("gemma3", dict(
        text_config=sizes(
            32, 64, 4, 2, head_dim=24, query_pre_attn_scalar=20, sliding_window=9, final_logit_softcapping=3.0,
            attn_logit_softcapping=2.0,
        ),
        vision_config=tower(image_size=4), mm_tokens_per_image=4, image_token_index=270,
    ), dict(text_config=dict(
        layer_types=DROP, rope_parameters=DROP, _sliding_window_pattern=DROP, sliding_window_pattern=2, rope_theta=900.0,
        rope_local_base_freq=50.0, rope_scaling=dict(rope_type="linear", factor=8.0),
    ))),
    "gemma4_text": ("gemma4_text", sizes(
        64, 32, 2, 1, 4, head_dim=16, global_head_dim=32, hidden_size_per_layer_input=8, use_double_wide_mlp=True,
        vocab_size_per_layer_input=VOCABULARY, final_logit_softcapping=3.0, **SHARING,
    ), {}),
    "gemma4-experts": ("gemma4", dict(
        text_config=sizes(
            32, 64, 4, 2, head_dim=8, global_head_dim=24, num_global_key_value_heads=1, attention_k_eq_v=True,
            hidden_size_per_layer_input=0, layer_types=[LOCAL, GLOBAL], sliding_window=9, enable_moe_block=True,
            num_experts=4, top_k_experts=2, moe_intermediate_size=32,
        ),
        vision_config=tower(num_key_value_heads=1, head_dim=8, position_embedding_size=4, use_clipped_linears=True),
    ), dict(text_config=dict(per_layer_config=DROP, global_head_dim=24, num_global_key_value_heads=1))),
    "mixtral": ("mixtral", sizes(64, 32, 2, 1, num_local_experts=4), {}),
    "mixtral-stacked": ("mixtral", sizes(36, 20, 3, 1, num_local_experts=3, num_experts_per_tok=1, sliding_window=7), {}),
    "qwen3_moe": ("qwen3_moe", sizes(
        64, 96, 2, 1, head_dim=32, num_experts=6, num_experts_per_tok=3, moe_intermediate_size=32, norm_topk_prob=True,
    ), dict(num_local_experts=DROP, num_experts=6)),
    "qwen3_moe-stacked": ("qwen3_moe", sizes(
        36, 52, 3, 1, 4, num_experts=5, num_experts_per_tok=2, moe_intermediate_size=20, decoder_sparse_step=2,
        mlp_only_layers=[3], attention_bias=True, use_sliding_window=True, sliding_window=9,
    ), {}),
    "gpt_oss": ("gpt_oss", sizes(
        64, 32, 4, 2, head_dim=32, num_local_experts=4, num_experts_per_tok=2, sliding_window=7,
        rope_parameters=dict(YARN, rope_theta=300.0),
    ), {}),
    # This one has the default RoPE, which is YaRN without truncation. llama.cpp and mlx-lm always truncate.
    "gpt_oss-clamped": ("gpt_oss", sizes(
        36, 20, 3, 1, head_dim=12, num_local_experts=3, num_experts_per_tok=1, sliding_window=9, swiglu_limit=0.8,
        swiglu_alpha=1.3, layer_types=[GLOBAL, LOCAL], attention_bias=False, tie_word_embeddings=True,
    ), dict(rope_parameters=DROP)),
    "deepseek_v3": ("deepseek_v3", sizes(
        64, 96, 2, 2, n_routed_experts=4, num_experts_per_tok=2, n_group=2, topk_group=1, moe_intermediate_size=32,
        first_k_dense_replace=1, **latent(64, 32, 64, 16, 32),
        rope_parameters=dict(YARN, rope_theta=300.0, mscale=1.0, mscale_all_dim=1.0),
    ), {}),
    "deepseek_v3-stacked": ("deepseek_v3", sizes(
        36, 52, 3, 3, n_routed_experts=3, num_experts_per_tok=2, n_group=1, topk_group=1, moe_intermediate_size=12,
        first_k_dense_replace=1, n_shared_experts=2, norm_topk_prob=False, rope_interleave=False, attention_bias=True,
        rms_norm_eps=0.01, tie_word_embeddings=True, **latent(None, 20, 10, 6, 12),
        rope_parameters=dict(YARN, rope_theta=300.0, mscale=0.5, mscale_all_dim=0.8),
    ), {}),
    "qwen3_5_text": ("qwen3_5_text", sizes(64, 96, 2, 1, head_dim=32, rope_parameters=MROPE, **delta(2, 4, 32, 32)), {}),
    "qwen3_5-nested": ("qwen3_5", qwen_nested(sizes(
        36, 52, 3, 1, head_dim=24, tie_word_embeddings=True, attention_bias=True,
        **delta(3, 3, 10, 12, linear_conv_kernel_dim=3),
    )), dict(text_config=dict(layer_types=DROP, full_attention_interval=2))),
    "qwen3_5_moe_text": ("qwen3_5_moe_text", sizes(
        64, 96, 2, 1, head_dim=32, rope_parameters=MROPE, num_experts=4, num_experts_per_tok=2, moe_intermediate_size=32,
        shared_expert_intermediate_size=64, **delta(1, 2, 32, 32),
    ), {}),
    "qwen3_5_moe-stacked": ("qwen3_5_moe", qwen_nested(sizes(
        32, 52, 2, 2, head_dim=16, num_experts=5, num_experts_per_tok=3, moe_intermediate_size=32,
        shared_expert_intermediate_size=32, **delta(2, 4, 8, 16),
    )), {}),
    "mistral3-nested": ("mistral3", dict(
        text_config=sizes(32, 64, 2, 1, model_type="mistral", head_dim=16, sliding_window=None), image_token_index=270,
        vision_config=tower(model_type="pixtral", image_size=8, head_dim=8), multimodal_projector_bias=True,
        tie_word_embeddings=False,
    ), {}),
    "granitemoehybrid": ("granitemoehybrid", sizes(
        64, 32, 2, 1, num_local_experts=4, shared_intermediate_size=64, embedding_multiplier=6.0, logits_scaling=2.5,
        residual_multiplier=0.4, attention_multiplier=0.11, tie_word_embeddings=True, layer_types=[LINEAR, GLOBAL],
        position_embedding_type="nope", **granite_mamba(4, 1, 16),
    ), dict(layer_types=["mamba", "attention"], mamba_d_head="auto", time_step_limit=DROP)),
    "granitemoehybrid-dense": ("granitemoehybrid", sizes(
        36, 20, 3, 1, num_local_experts=0, num_experts_per_tok=0, shared_intermediate_size=52, attention_bias=True,
        position_embedding_type="rope", layer_types=[GLOBAL, LINEAR], time_step_limit=(0.3, 0.9),
        **granite_mamba(6, 2, 5, mamba_d_conv=3, mamba_expand=1, mamba_conv_bias=False, mamba_proj_bias=True),
    ), {}),
    "nemotron_h": ("nemotron_h", nemotron(
        64, 32, [LINEAR, "moe", GLOBAL], 4, 16, 2, 16, head_dim=16, n_routed_experts=4, moe_intermediate_size=32,
        moe_shared_expert_intermediate_size=64, routed_scaling_factor=2.5,
    ), dict(layers_block_type=DROP, hybrid_override_pattern="ME*", num_hidden_layers=3, time_step_limit=DROP)),
    "nemotron_h-stacked": ("nemotron_h", nemotron(
        36, 52, ["mlp", LINEAR, "moe"], 6, 10, 3, 7, head_dim=12, conv_kernel=2, use_bias=True, mlp_bias=True,
        use_conv_bias=False, n_routed_experts=4, n_group=2, topk_group=1, norm_topk_prob=False, moe_intermediate_size=20,
        moe_shared_expert_intermediate_size=24,
    ), {}),
    "lfm2": ("lfm2", sizes(64, 130, 2, 1, block_multiple_of=32, layer_types=["conv", GLOBAL]), dict(
        intermediate_size=DROP, block_ff_dim=130, rope_parameters=DROP, tie_word_embeddings=DROP, tie_embedding=True,
    )),
    "lfm2-biased": ("lfm2", sizes(
        36, 52, 3, 1, block_auto_adjust_ff_dim=False, conv_bias=True, conv_L_cache=4, full_attn_idxs=[0],
        tie_word_embeddings=False,
    ), dict(layer_types=DROP)),
    "lfm2_moe": ("lfm2_moe", sizes(
        64, 96, 2, 1, num_dense_layers=1, num_experts=4, num_experts_per_tok=2, moe_intermediate_size=32,
        layer_types=[GLOBAL, "conv"],
    ), {}),
    "lfm2_moe-stacked": ("lfm2_moe", sizes(
        36, 52, 3, 1, 1, num_dense_layers=0, num_experts=5, num_experts_per_tok=2, moe_intermediate_size=20,
        use_expert_bias=False, norm_topk_prob=False, routed_scaling_factor=1.5, layer_types=["conv"],
    ), {}),
}


def seeded(name, shape):
    """Even noise from a hash of each place: gains about 1, biases about 0, and weights that keep a vector's size."""
    x = np.arange(int(np.prod(shape)), dtype=np.uint32) + np.uint32(zlib.crc32(name.encode()))
    for _ in range(2):
        x = (x ^ (x >> 16)) * np.uint32(0x45D9F3B)
    noise = ((x >> 8) / 2.0**23 - 1).reshape(shape)
    values = 2 * noise / np.sqrt(shape[-1]) if len(shape) > 1 else 0.5 * noise + (not name.endswith("bias"))
    # Gemma 4 does not scale its attention scores down.
    values = values / 4 if "q_norm" in name else values
    # Slow decay lets linear attention remember across its chunks.
    return torch.tensor(3 * noise - 2 if name.endswith("A_log") else values, dtype=torch.float32)


def changed(config, changes):
    nested = {key: changed(config[key], changes[key]) for key in changes.keys() & {"text_config"}}
    return {key: value for key, value in (config | changes | nested).items() if value is not DROP}


def record(folder, name, model_type, keys, changes):
    auto = AutoModelForImageTextToText if "text_config" in keys else AutoModelForCausalLM
    model = auto.from_config(AutoConfig.for_model(model_type, **copy.deepcopy(keys)))
    model.save_pretrained(folder, save_original_format=not name.endswith("-stacked"))
    config = changed(json.loads((folder / "config.json").read_text()), changes)
    shapes = {key: list(tensor.shape) for key, tensor in load_file(folder / "model.safetensors").items()}
    if name == "qwen3_vl_moe_text":
        # The published checkpoints have each stack of experts as [experts, in, out].
        shapes |= {key: [shape[0], shape[2], shape[1]] for key, shape in shapes.items() if ".experts." in key}
    (folder / "config.json").write_text(json.dumps(config))
    save_file({key: seeded(key, shape) for key, shape in shapes.items()}, folder / "model.safetensors")
    (ROOT / f"{name}.json").write_text(json.dumps(dict(config=config, shapes=shapes)) + "\n")
    model, report = auto.from_pretrained(folder, dtype=torch.float32, attn_implementation="eager", output_loading_info=True)
    assert not any(report.values()), (name, report)
    logits = model.eval()(torch.tensor([TOKENS]), use_cache=False).logits[0, :, ::STRIDE]
    save_file(dict(logits=logits.contiguous()), ROOT / f"{name}.safetensors")


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*")
    parser.add_argument("--keep", type=Path)
    arguments = parser.parse_args()
    torch.set_grad_enabled(False)
    logging.disable_progress_bar()
    with tempfile.TemporaryDirectory() as temporary:
        for name in arguments.names or MODELS:
            record((arguments.keep or Path(temporary)) / name, name, *MODELS[name])
