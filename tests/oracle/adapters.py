"""Makes the adapters in tests/fixtures/adapters and records the logits that peft gives with them, in f32.

    python tests/oracle/adapters.py && deno fmt tests/fixtures/adapters

Each adapter is saved, loaded onto a fresh base, and merged by merge_and_unload, whose logits are recorded. Where that
method differs from the adapter as it was trained, which the case must declare, the unmerged logits are recorded.
"""

import json
import shutil
import tempfile
import warnings
import zlib
from pathlib import Path

import torch
from peft import LoraConfig, PeftModel, get_peft_model
from safetensors.torch import save_file
from transformers import AutoModelForCausalLM

FIXTURES = Path(__file__).parent.parent / "fixtures"
ROOT = FIXTURES / "adapters"
QV = ["q_proj", "v_proj"]
TABLES = ["embed_tokens", "lm_head"]

# name: (tiny model, LoraConfig). `vocabulary` resizes the tables first. `tables=False` saves no unchanged table.
# `unmerged` marks a tied model on which merge_and_unload changes both tables for the adapter of one.
CASES = {
    "all-linear": ("llama2", dict(target_modules="all-linear", exclude_modules=["layers.0.mlp.up_proj"])),
    "patterns": ("qwen3", dict(
        target_modules=QV + ["up_proj"], use_rslora=True,
        rank_pattern={"layers.1.self_attn.q_proj": 3, "proj": 7, "^model.layers.0.*.v_proj": 1, "q_proj": 4},
        alpha_pattern={r"1\.mlp\.(up|down)_proj": 11, "v_proj": 0.5, "^q_proj": 99},
    )),
    "one-layer": ("mistral", dict(
        target_modules=QV + ["model.layers.0.mlp.down_proj"], layers_to_transform=[1], layers_pattern="layers",
        init_lora_weights="orthogonal",
    )),
    "conv1d": ("gpt2", dict(target_modules=["c_attn", "c_proj", "wpe"], bias="all", tables=False)),
    "fused-dora": ("phi3", dict(target_modules=r".*\.(qkv|gate_up)_proj", use_dora=True)),
    "conv1d-dora": ("gpt2", dict(target_modules=["c_attn"], use_dora=True, fan_in_fan_out=True)),
    "biases": ("llama-biased", dict(target_modules=QV, lora_bias=True, bias="lora_only")),
    "fused-bias": ("gpt2", dict(target_modules=["c_attn"], lora_bias=True)),
    "tables": ("llama-biased", dict(target_modules=TABLES)),
    "tables-dora": ("qwen3", dict(target_modules=TABLES, use_dora=True, tables=False)),
    "modules": ("llama-biased", dict(target_modules=QV, modules_to_save=["layers.1.mlp", "norm", "input_layernorm"])),
    "grown": ("llama-biased", dict(target_modules=QV, modules_to_save=["lm_head"], vocabulary=275)),
    "tokens": ("qwen3", dict(target_modules=QV, trainable_token_indices={"embed_tokens": [9, 3], "lm_head": [5]})),
    "tied-tokens": ("llama3", dict(target_modules=QV, trainable_token_indices=[9, 3])),
    "tied-shrunk-tokens": ("qwen2", dict(target_modules=QV, trainable_token_indices=[9, 3], vocabulary=20)),
    "tied-shrunk-lora": ("llama3", dict(target_modules=["embed_tokens"], vocabulary=20, unmerged=True)),
    "tied-head": ("llama3", dict(target_modules=["lm_head"], tables=False, unmerged=True)),
    "tied-copy": ("llama3", dict(target_modules=QV, modules_to_save=["embed_tokens"], vocabulary=20)),
    "tied-kept-copy": ("llama3", dict(
        target_modules=QV, modules_to_save=["lm_head"], ensure_weight_tying=True, vocabulary=20,
    )),
    "tied-kept-lora": ("llama3", dict(target_modules=TABLES, ensure_weight_tying=True, tables=False, unmerged=True)),
    "mica": ("mistral", dict(target_modules=["v_proj"], init_lora_weights="mica")),
    "velora": ("mistral", dict(target_modules=["v_proj"], velora_config=dict(num_groups=4))),
    "monteclora": ("mistral", dict(target_modules=["v_proj"], monteclora_config=dict(num_samples=2, buffer_size=2))),
}


def load(name, vocabulary):
    model = AutoModelForCausalLM.from_pretrained(FIXTURES / "models" / name, dtype=torch.float32)
    if vocabulary:
        model.resize_token_embeddings(vocabulary, mean_resizing=False)
    return model


def record(name, base, vocabulary=None, tables="auto", unmerged=False, **config):
    torch.manual_seed(zlib.crc32(name.encode()))
    trained = get_peft_model(load(base, vocabulary), LoraConfig(task_type="CAUSAL_LM", r=2, lora_alpha=5, **config))
    for parameter in trained.parameters():
        if parameter.requires_grad:
            parameter.data += 0.1 * torch.randn_like(parameter)
    folder = ROOT / name
    folder.mkdir(parents=True)
    tokens = torch.tensor([[3, 17, 9, trained.config.vocab_size - 1]])
    with tempfile.TemporaryDirectory() as saved, torch.no_grad():
        trained.save_pretrained(saved, save_embedding_layers=tables)
        loaded = PeftModel.from_pretrained(load(base, vocabulary), saved).eval()
        logits = loaded(tokens).logits[0]
        assert torch.allclose(logits, trained.eval()(tokens).logits[0], atol=1e-5), name
        merged = loaded.merge_and_unload()(tokens).logits[0]
        assert torch.allclose(logits, merged, atol=1e-4) != unmerged, name
        shutil.copy(Path(saved) / "adapter_model.safetensors", folder)
        settings = json.loads((Path(saved) / "adapter_config.json").read_text())
    if isinstance(settings["target_modules"], list):
        settings["target_modules"].sort()
    (folder / "adapter_config.json").write_text(json.dumps({**settings, "base_model_name_or_path": base}))
    recorded = {"tokens": tokens[0].int(), "logits": logits if unmerged else merged}
    save_file(recorded, folder / "recorded.safetensors")


warnings.simplefilter("ignore")
shutil.rmtree(ROOT, ignore_errors=True)
for name, (base, config) in CASES.items():
    record(name, base, **config)
