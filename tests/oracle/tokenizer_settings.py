"""Saves a tokenizer's settings in each file that can hold them, and records what AutoTokenizer makes of that.

Run from the repository's root, after tokenizer_cases.py: python tests/oracle/tokenizer_settings.py
"""

import json
import shutil
import tempfile
from pathlib import Path

from transformers import AutoTokenizer

OUT = Path("tests/fixtures/tokenizers")
TEXT = " the <|a|> then<|b|>  rotation <pad></s> and <s>each <|end|> <tool>"
CONFIG = "tokenizer_config.json"
PLAIN = {"tokenizer_class": "PreTrainedTokenizerFast", "bos_token": "<s>", "eos_token": "</s>"}
LLAMA = {**PLAIN, "tokenizer_class": "LlamaTokenizerFast"}

TURNS = """{{ bos_token }}{% for m in messages %}
    {% if loop.first and m.role != 'system' %}[system] Be brief.
    {% endif %}
[{{ m.role }}] {% if m.thinking is defined %}({{ m.reasoning_content }}) {% endif %}{{ m.content | trim }}
    {%- if 'tool_calls' in m %}{% for call in m.tool_calls %} {{ call.function | tojson }}{% endfor %}{% endif %}
    {%- generation %}{{ eos_token }}{% endgeneration %}
{% endfor %}{% if add_generation_prompt %}[assistant]{{ turn_token }}{% endif %}
"""
TOOLS = "{{ tools | tojson }}{% for i in range(messages | length - 1, -1, -1) %}{{ messages[i].content }}{% endfor %}"
OTHER = "other {{ messages[0].content }} {{ 'alone' if tools is none }}"
ASKED = {"role": "user", "content": " Is 1 < 2, naïvely? "}
CALL = {"type": "function", "function": {"name": "less", "arguments": {"a": 1, "b": "é"}}}
CONVERSATIONS = [
    {"messages": [ASKED], "add_generation_prompt": True},
    {"messages": [ASKED, {"role": "assistant", "content": "", "reasoning": "hm", "tool_calls": [CALL]}]},
    {"messages": [ASKED, {"role": "assistant", "content": "Yes."}], "tools": [CALL]},
]


def token(content, **flags):
    return {"content": content, "normalized": False, "special": True, **flags}


def listing(tokens, base=PLAIN):
    return {CONFIG: {**base, "added_tokens_decoder": tokens}}


CASES = {
    "tokens in the config": ("gpt2", listing({"523": token("<|b|>", rstrip=True), "522": token("<|a|>", lstrip=True)})),
    "ids with a gap": ("gpt2", listing({"530": token("<|a|>"), "540": token("<|b|>", special=False)})),
    "other flags in the config": ("gpt2", listing({"520": token("<|end|>", lstrip=True, rstrip=False)})),
    "another token at an id": ("gpt2", listing({"521": token("<|a|>")})),
    "a token that a class renames": (
        "gpt2",
        listing({"520": token("<|end|>"), "521": token("<|a|>")}, {**PLAIN, "tokenizer_class": "GPT2Tokenizer"}),
    ),
    "added_tokens.json": ("llama3", {"added_tokens.json": {"<|b|>": 523, "<|a|>": 522, "<tool>": 521}}),
    "older files beside a list": (
        "gpt2",
        {**listing({}), "added_tokens.json": {"<|a|>": 522}, "special_tokens_map.json": {"eos_token": "<|b|>"}},
    ),
    "special_tokens_map.json": (
        "qwen2",
        {"special_tokens_map.json": {"eos_token": {"content": "<|b|>"}, "additional_special_tokens": ["<|a|>"]}},
    ),
    "named tokens": (
        "gpt2",
        {CONFIG: {**PLAIN, "turn_token": "<|a|>", "pad_token": "<pad>", "extra_special_tokens": ["<|b|>", "en"]}},
    ),
    "special tokens that are spelt": ("llama3", {CONFIG: {**PLAIN, "split_special_tokens": True}}),
    "Llama's class": ("llama2", {CONFIG: LLAMA}),
    "Llama's class, legacy": ("mistral", {CONFIG: {**LLAMA, "legacy": True}}),
    "Llama's class, no space": ("llama2", {CONFIG: {**LLAMA, "add_prefix_space": False}}),
    "Llama's class in Mistral": ("llama2", {CONFIG: LLAMA, "config.json": {"model_type": "mistral"}}),
    "GPT-2's class with a space": (
        "gpt2",
        {CONFIG: {**PLAIN, "tokenizer_class": "GPT2TokenizerFast", "add_prefix_space": True}},
    ),
    "a template in the config": ("llama3", {CONFIG: {**PLAIN, "chat_template": TURNS, "turn_token": "<|a|>"}}),
    "templates in the config": (
        "llama3",
        {CONFIG: {**PLAIN, "chat_template": [dict(name="tool_use", template=TOOLS), dict(name="default", template=OTHER)]}},
    ),
    "templates in files": (
        "llama3",
        {
            CONFIG: {**PLAIN, "chat_template": OTHER},
            "chat_template.jinja": TURNS.replace("\n", "\r\n"),
            "additional_chat_templates/tool_use.jinja": TOOLS,
        },
    ),
}


def record(style, files):
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(OUT / style, folder, dirs_exist_ok=True)
        for name, content in files.items():
            path = Path(folder, name)
            path.parent.mkdir(exist_ok=True)
            path.write_bytes((content if isinstance(content, str) else json.dumps(content)).encode())
        loaded = AutoTokenizer.from_pretrained(folder)
    ids = loaded.encode(TEXT)
    found = {"style": style, "files": files, "ids": ids, "decoded": loaded.decode(ids), "eos": loaded.eos_token_id}
    for conversation in CONVERSATIONS if loaded.chat_template else []:
        rest = {name: value for name, value in conversation.items() if name != "messages"}
        found.setdefault("rendered", []).append(loaded.apply_chat_template(conversation["messages"], tokenize=False, **rest))
    return found


cases = {name: record(*case) for name, case in CASES.items()}
recorded = json.dumps({"text": TEXT, "conversations": CONVERSATIONS, "cases": cases}, separators=(",", ":"))
(OUT / "settings.json").write_text(recorded + "\n")
