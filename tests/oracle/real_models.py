"""Records how transformers tokenizes and scores some texts with a whole, real model. real_models.ts compares with that.

    USE_HUB_KERNELS=0 python tests/oracle/real_models.py MODEL OUTPUT.json TEXT ...

The first window of each text file is scored in f32. Only one block at a time is widened to f32, which saves memory.
"""

import json
import sys
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

WINDOW = 128
# Of each text file, so many characters are tokenized.
MAX_CHARACTERS = 60_000

AWKWARD_TEXTS = {
    "digits": "1 12 123 1234 12345 1234567890 3.14159 1,000,000 0x1F 1e-5 2024-01-02 at  7, x²+½ ٣٤٥ ①② a１２３b\n  42\t\t007",
    "Unicode": "Größe, naïve café, cafe\u0301 “quoted” — €5 Привет, мир! 你好，世界。 こんにちは 안녕하세요 مرحبا नमस्ते "
    "ภาษาไทย 👩‍👩‍👧 🙂🙂 𝒳 a\u00a0b\u3000c\u2028d It's WE'LL they'Re",
    "whitespace": " one  two   three\n\n\n \n\tfour\r\n\r\n    five      \n",
}


def special_text(tokenizer):
    """A conversation in the model's own template, and then every added token."""
    turns = [dict(role="user", content="What is 17 × 23?"), dict(role="assistant", content="It is 391.")]
    chat = tokenizer.apply_chat_template(turns, tokenize=False) if tokenizer.chat_template else ""
    return chat + "".join(f"a {token}b{token} " for token in tokenizer.get_added_vocab())


def load_widening(name):
    model = AutoModelForCausalLM.from_pretrained(name, dtype="auto", attn_implementation="eager").eval()
    blocks = model.get_decoder().layers
    in_blocks = set(blocks.parameters())
    for parameter in model.parameters():
        if parameter not in in_blocks:
            parameter.data = parameter.data.float()
    stored = {parameter: parameter.data for parameter in in_blocks}

    def widen(block, *_):
        for parameter in block.parameters():
            parameter.data = stored[parameter].float()

    def restore(block, *_):
        for parameter in block.parameters():
            parameter.data = stored[parameter]

    for block in blocks:
        block.register_forward_pre_hook(widen)
        block.register_forward_hook(restore)
    return model


def main(name, output, *paths):
    torch.set_grad_enabled(False)
    tokenizer = AutoTokenizer.from_pretrained(name)
    files = {Path(path).name: Path(path).read_text()[:MAX_CHARACTERS] for path in paths}
    texts = files | AWKWARD_TEXTS | {"special tokens": special_text(tokenizer)}
    recorded = {label: dict(text=text, ids=tokenizer.encode(text)) for label, text in texts.items()}

    windows = torch.tensor([recorded[label]["ids"][:WINDOW] for label in files])
    logits = load_widening(name)(windows, use_cache=False).logits
    assert logits.dtype == torch.float32
    # In f32, the sum over a large vocabulary would lose its smallest terms.
    losses = -logits[:, :-1].double().log_softmax(-1).gather(-1, windows[:, 1:, None])[..., 0]
    for label, row in zip(files, losses):
        recorded[label]["losses"] = row.tolist()
    Path(output).write_text(json.dumps(recorded))


main(*sys.argv[1:])
