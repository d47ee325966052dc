"""Makes the tiny checkpoints in tests/fixtures/models and records what transformers computes from them.

    python tests/oracle/tiny_checkpoints.py && deno fmt tests/fixtures/models

Each folder holds a config and recorded.safetensors. A variant has no weights: index.json says whose it borrows.
"""

import copy
import json
import shutil
import zlib
from pathlib import Path

import torch
from safetensors.torch import save_file
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, trainers
from transformers import AutoConfig, AutoModelForCausalLM

ROOT = Path(__file__).parent.parent / "fixtures" / "models"
VOCABULARY = 272
END = "<|endoftext|>"
SHORT = [1.0, 1.1, 1.3, 1.6, 2.0, 2.5]
LONG = [1.5, 2.0, 3.5, 5.0, 9.0, 14.0]
LLAMA3 = dict(factor=8.0, low_freq_factor=1.0, high_freq_factor=4.0, original_max_position_embeddings=48)


def sizes(hidden, intermediate, heads, kv_heads, **rest):
    return dict(
        hidden_size=hidden, intermediate_size=intermediate, num_attention_heads=heads, num_key_value_heads=kv_heads,
        num_hidden_layers=2, max_position_embeddings=128, **rest,
    )


# name: (model_type, dtype, config). Their configs are saved as transformers spells them today.
MODELS = {
    "gpt2": ("gpt2", torch.float32, dict(n_embd=36, n_head=3, n_inner=52, n_layer=2, n_positions=128)),
    "llama2": ("llama", torch.float16, sizes(48, 88, 4, 4, rms_norm_eps=1e-3)),
    "llama3": ("llama", torch.bfloat16, sizes(
        48, 130, 4, 2, head_dim=16, tie_word_embeddings=True,
        rope_parameters=dict(rope_type="llama3", rope_theta=500.0, **LLAMA3),
    )),
    "llama-biased": ("llama", torch.float32, sizes(26, 44, 2, 1, head_dim=20, attention_bias=True, mlp_bias=True)),
    "mistral": ("mistral", torch.bfloat16, sizes(40, 56, 4, 2, head_dim=12, sliding_window=7)),
    "qwen2": ("qwen2", torch.bfloat16, sizes(
        56, 76, 4, 1, tie_word_embeddings=True, use_sliding_window=True, sliding_window=9, max_window_layers=1,
    )),
    "qwen3": ("qwen3", torch.float16, sizes(36, 60, 4, 2, head_dim=20)),
    "phi3": ("phi3", torch.bfloat16, sizes(
        48, 72, 3, 1, sliding_window=17, original_max_position_embeddings=20,
        rope_parameters=dict(rope_type="longrope", partial_rotary_factor=0.75, short_factor=SHORT, long_factor=LONG),
    )),
}
SHARDED = "llama2"

DROP = object()


def old_rope(**keys):
    return dict(rope_parameters=DROP, **keys)


# name: (whose weights, changes to its config)
VARIANTS = {
    "gpt2-unscaled": ("gpt2", dict(scale_attn_weights=False, activation_function="gelu")),
    "rope-theta": ("llama2", old_rope(rope_theta=300.0, rope_scaling=None, head_dim=DROP, num_key_value_heads=DROP)),
    "rope-linear": ("llama2", old_rope(rope_scaling=dict(type="linear", factor=2.5), rms_norm_eps=DROP)),
    "rope-dynamic": ("llama2", old_rope(rope_scaling=dict(type="dynamic", factor=4.0), max_position_embeddings=64)),
    "rope-llama3": ("llama3", old_rope(rope_theta=2000.0, rope_scaling=dict(rope_type="llama3", **LLAMA3))),
    "rope-yarn": ("qwen2", old_rope(
        rope_theta=1000.0, rope_scaling=dict(type="yarn", factor=4.0, original_max_position_embeddings=32),
        layer_types=DROP,
    )),
    "rope-yarn-tuned": ("qwen3", dict(rope_parameters=dict(
        rope_type="yarn", rope_theta=200.0, factor=2.0, original_max_position_embeddings=64, beta_fast=6.0,
        beta_slow=1.5, mscale=2.0, mscale_all_dim=0.5, truncate=False,
    ))),
    "rope-su": ("phi3", old_rope(
        rope_theta=700.0, partial_rotary_factor=0.75, sliding_window=None,
        rope_scaling=dict(type="su", short_factor=SHORT, long_factor=LONG, original_max_position_embeddings=20),
    )),
    "window-layer-types": ("mistral", dict(layer_types=["sliding_attention", "full_attention"])),
    "window-unused": ("qwen2", dict(use_sliding_window=False, layer_types=DROP)),
}

# RoPE at the sizes of real models, where the rounding of a frequency shows.
LONG_CONTEXTS = {
    "llama3": dict(
        model_type="llama", rope_theta=500000.0, max_position_embeddings=131072,
        rope_scaling=dict(LLAMA3, rope_type="llama3", original_max_position_embeddings=8192),
    ),
    "yarn": dict(
        model_type="qwen2", rope_theta=1000000.0, max_position_embeddings=131072,
        rope_scaling=dict(type="yarn", factor=4.0, original_max_position_embeddings=32768),
    ),
    "longrope": dict(
        model_type="phi3", max_position_embeddings=131072,
        rope_scaling=dict(
            type="yarn", original_max_position_embeddings=4096,
            short_factor=[1 + i / 32 for i in range(48)], long_factor=[1 + 1.25 * i for i in range(48)],
        ),
    ),
}
FAR_POSITIONS = [1, 2047, 131071]


def write_json(path, value):
    path.write_text(json.dumps(value, ensure_ascii=False) + "\n")


def write_tokenizer():
    tokenizer = Tokenizer(models.BPE())
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = decoders.ByteLevel()
    trainer = trainers.BpeTrainer(
        vocab_size=VOCABULARY, special_tokens=[END], initial_alphabet=pre_tokenizers.ByteLevel.alphabet(),
        show_progress=False,
    )
    tokenizer.train_from_iterator(["the state of the union is in the hands of the nation and its people"], trainer)
    assert tokenizer.get_vocab_size() == VOCABULARY
    write_json(ROOT / "tokenizer.json", json.loads(tokenizer.to_str()))
    write_json(ROOT / "tokenizer_config.json", dict(tokenizer_class="PreTrainedTokenizerFast", bos_token=END, eos_token=END))


def write_model(name, model_type, dtype, keys):
    torch.manual_seed(zlib.crc32(name.encode()))
    ids = dict(vocab_size=VOCABULARY, bos_token_id=0, eos_token_id=0, pad_token_id=None)
    model = AutoModelForCausalLM.from_config(AutoConfig.for_model(model_type, **ids, **copy.deepcopy(keys)))
    for key, parameter in model.named_parameters():
        if key.endswith("bias"):
            parameter.normal_(0, 0.3)
        elif parameter.ndim == 1:
            parameter.uniform_(0.5, 1.5)
        else:
            # Off centre, so that a wrongly centred embedding shows.
            parameter.normal_(0.01, 1.2 * model.config.hidden_size**-0.5)
    model.to(dtype).save_pretrained(ROOT / name, max_shard_size="50KB" if name == SHARDED else "1GB")
    (ROOT / name / "generation_config.json").unlink()


def layer_outputs(model):
    """What each module of the last block makes of the vector sin(1), sin(2), …, under thinquant's names."""
    config = model.config
    probe = lambda width: torch.arange(1.0, width + 1).sin()
    apply = lambda module: module(probe(getattr(module, "in_features", None) or module.nx))
    if config.model_type == "gpt2":
        block = model.transformer.h[-1]
        q, k, v = apply(block.attn.c_attn).chunk(3)
        out = dict(q=q, k=k, v=v, o=apply(block.attn.c_proj), up=apply(block.mlp.c_fc), down=apply(block.mlp.c_proj))
    else:
        attention, mlp = model.model.layers[-1].self_attn, model.model.layers[-1].mlp
        if config.model_type == "phi3":
            kv = config.num_key_value_heads * attention.head_dim
            q, k, v = apply(attention.qkv_proj).split([config.hidden_size, kv, kv])
            gate, up = apply(mlp.gate_up_proj).chunk(2)
        else:
            q, k, v = map(apply, [attention.q_proj, attention.k_proj, attention.v_proj])
            gate, up = apply(mlp.gate_proj), apply(mlp.up_proj)
        out = dict(q=q, k=k, v=v, o=apply(attention.o_proj), gate=gate, up=up, down=apply(mlp.down_proj))
    return {f"blocks.1.{key}": value for key, value in out.items()} | {"head": apply(model.lm_head)}


def record(name, weights):
    config = AutoConfig.from_pretrained(ROOT / name)
    model = AutoModelForCausalLM.from_pretrained(
        ROOT / weights, config=config, dtype=torch.float32, attn_implementation="eager"
    ).eval()
    recorded = layer_outputs(model) if name == weights else {}
    # LongRoPE: the longest sequence before the switch, and one after it.
    for index, length in enumerate([20, 24] if config.model_type == "phi3" else [24]):
        tokens = torch.randint(VOCABULARY, (1, length), generator=torch.Generator().manual_seed(length))
        recorded[f"tokens.{index}"] = tokens[0].float()
        recorded[f"logits.{index}"] = model(tokens, use_cache=False).logits[0]
        if config.model_type != "gpt2":
            recorded |= rope_tables(model.model.rotary_emb, range(length), index)
    save_file({key: value.clone() for key, value in recorded.items()}, ROOT / name / "recorded.safetensors")


def rope_tables(rotary, positions, label):
    cos, sin = rotary(torch.zeros(1), torch.tensor([list(positions)]))
    return {f"{key}.{label}": table[0].chunk(2, dim=-1)[0].contiguous() for key, table in dict(cos=cos, sin=sin).items()}


def record_long_contexts():
    tables = {}
    for name, keys in LONG_CONTEXTS.items():
        config = AutoConfig.for_model(**copy.deepcopy(keys), num_hidden_layers=1)
        with torch.device("meta"):
            rotary_class = type(AutoModelForCausalLM.from_config(config).model.rotary_emb)
        tables |= rope_tables(rotary_class(config), FAR_POSITIONS, name)
    save_file(tables, ROOT / "long_contexts.safetensors")
    write_json(ROOT / "long_contexts.json", dict(positions=FAR_POSITIONS, configs=LONG_CONTEXTS))


def record_defaults():
    """The sizes that transformers assumes for a config that gives none."""
    defaults = {}
    for model_type in dict.fromkeys(model_type for model_type, _, _ in MODELS.values()):
        config = AutoConfig.for_model(model_type)
        hidden, heads = config.hidden_size, config.num_attention_heads
        defaults[model_type] = dict(
            layers=config.num_hidden_layers, hidden=hidden, heads=heads, vocabulary=config.vocab_size,
            intermediate=getattr(config, "intermediate_size", 4 * hidden),
            kvHeads=getattr(config, "num_key_value_heads", heads),
            headSize=getattr(config, "head_dim", hidden // heads),
            context=config.max_position_embeddings, tied=config.tie_word_embeddings,
            epsilon=getattr(config, "rms_norm_eps", None) or config.layer_norm_epsilon,
            windows=[getattr(config, "sliding_window", None)] * config.num_hidden_layers,
        )
    write_json(ROOT / "defaults.json", defaults)


def main():
    torch.set_grad_enabled(False)
    shutil.rmtree(ROOT, ignore_errors=True)
    ROOT.mkdir(parents=True)
    write_tokenizer()
    for name, spec in MODELS.items():
        write_model(name, *spec)
    for name, (weights, changes) in VARIANTS.items():
        config = json.loads((ROOT / weights / "config.json").read_text()) | changes
        (ROOT / name).mkdir()
        write_json(ROOT / name / "config.json", {key: value for key, value in config.items() if value is not DROP})
    index = {name: name for name in MODELS} | {name: weights for name, (weights, _) in VARIANTS.items()}
    write_json(ROOT / "index.json", index)
    for name, weights in index.items():
        record(name, weights)
    record_long_contexts()
    record_defaults()


if __name__ == "__main__":
    main()
