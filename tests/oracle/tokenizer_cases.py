"""Trains one small tokenizer of each style, and records the ids that transformers gives for awkward texts.

Run from the repository's root: python tests/oracle/tokenizer_cases.py
"""

import hashlib
import json
import random
from pathlib import Path

from tokenizers import AddedToken, Regex, Tokenizer, decoders, models, normalizers, processors, trainers
from tokenizers import pre_tokenizers as pre
from transformers import AutoTokenizer

OUT = Path("tests/fixtures/tokenizers")
SPLIT = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|%s| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"
UPPER, LOWER = r"[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]", r"[\p{Ll}\p{Lm}\p{Lo}\p{M}]"
DEEPSEEK_SPLITS = [
    r"\p{N}{1,3}",
    "[\u4e00-\u9fa5\u3040-\u309f\u30a0-\u30ff]+",
    "[!\"#$%&'()*+,\\-./:;<=>?@\\[\\\\\\]^_`{|}~][A-Za-z]+|[^\r\n\\p{L}\\p{P}\\p{S}]?[\\p{L}\\p{M}]+"
    "| ?[\\p{P}\\p{S}]+[\r\n]*|\\s*[\r\n]+|\\s+(?!\\S)|\\s+",
]

TEXTS = [
    "",
    " ",
    "The rotation spreads each outlier over all the channels, and the rounding then hurts less.",
    " a leading space,  two spaces,    four and a trailing one ",
    "\n\n = Title = \n\n\n\tTabs\r\nand returns \n \n",
    "It's there, isn't it? WE'LL see; they'Re 1234567 of 3.14159 (or 2024-01-02)...",
    "Größe, naïve café, cafe\u0301, Ångström: “quoted” — €5",
    "Привет, мир! 你好，世界。 こんにちは 안녕하세요 مرحبا नमस्ते",
    "x²+y²=½ ٣٤٥ ①② a１２３b 12٣4",
    "👩‍👩‍👧 🙂🙂 𝒳 \U0010ffff",
    "a \ufeff b\ufeff\ufeffc \u0085 d\u0085\u0085e\u00a0 f \u2028\u3000 g\u001f \u001ch",
    "<s>after a token</s> and <s> spaced </s></s><|end|>  \n trimmed <tool>x",
    "a ▁ literal▁▁mark, constructor __proto__ toString <0x41>",
]


def long_text() -> str:
    """The texts in a shuffled order, with runs that cross the batches of a streaming reader. Tests rebuild it."""
    parts = []
    for i in range(1500):
        parts.append(TEXTS[i * i % 31 % len(TEXTS)])
        if i % 250 == 100:
            parts.append(["7", " ", "e", "世界", "\n", " \n"][i // 250] * 9001)
    return "".join(parts)


def training_lines() -> list[str]:
    rng = random.Random(0)
    words = " ".join(TEXTS[:11]).split(" ") + ["  ", "eeee", "777", "of the"]
    return [" ".join(rng.choices(words, k=12)) for _ in range(400)]


def trained(byte_level: bool, pre_tokenizer, normalizer=None, **options) -> Tokenizer:
    tokenizer = Tokenizer(models.BPE())
    tokenizer.normalizer, tokenizer.pre_tokenizer = normalizer, pre_tokenizer
    alphabet = {"initial_alphabet": pre.ByteLevel.alphabet()} if byte_level else {"limit_alphabet": 60}
    size = 520 if byte_level else 330
    specials = ["<unk>", "<s>", "</s>"]
    trainer = trainers.BpeTrainer(vocab_size=size, special_tokens=specials, show_progress=False, **alphabet)
    tokenizer.train_from_iterator(training_lines(), trainer)
    model = json.loads(tokenizer.to_str())["model"]
    vocab = model["vocab"]
    if byte_level:
        tokenizer.decoder = decoders.ByteLevel()
    else:
        vocab.update({f"<0x{byte:02X}>": len(vocab) + byte for byte in range(256)})
        options = {"unk_token": "<unk>", "fuse_unk": True, "byte_fallback": True}
        steps = [decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse(), decoders.Strip(" ", 1, 0)]
        tokenizer.decoder = decoders.Sequence(steps)
    tokenizer.model = models.BPE(vocab, [tuple(merge) for merge in model["merges"]], **options)
    tokenizer.add_special_tokens([AddedToken("<|end|>", rstrip=True, normalized=False)])
    tokenizer.add_tokens([AddedToken("<tool>", normalized=False)])
    return tokenizer


def split_then_bytes(*patterns: str, behavior="isolated"):
    splits = [pre.Split(Regex(pattern), behavior, invert=behavior == "removed") for pattern in patterns]
    return pre.Sequence([*splits, pre.ByteLevel(add_prefix_space=False, use_regex=False)])


def cased_split(digits: str, ending: str = "") -> str:
    """The pattern of Tekken and GPT-4o, which split words where the case changes."""
    lead = r"[^\r\n\p{L}\p{N}]?"
    words = f"{lead}{UPPER}*{LOWER}+{ending}|{lead}{UPPER}+{LOWER}*{ending}"
    return f"{words}|{digits}" + r"| ?[^\s\p{L}\p{N}]+[\r\n/]*|\s*[\r\n]+|\s+(?!\S)|\s+"


def styles():
    """Yields each style's name, tokenizer and template."""
    gpt2 = pre.ByteLevel(add_prefix_space=False)
    legacy = normalizers.Sequence([normalizers.Prepend("▁"), normalizers.Replace(" ", "▁")])
    yield "gpt2", trained(True, gpt2), None
    yield "smollm2", trained(True, pre.Sequence([pre.Digits(individual_digits=True), gpt2])), None
    yield "llama3", trained(True, split_then_bytes(SPLIT % r"\p{N}{1,3}"), ignore_merges=True), "<s> $A"
    yield "qwen2", trained(True, split_then_bytes(SPLIT % r"\p{N}"), normalizers.NFC()), None
    yield "granite4", trained(True, split_then_bytes(SPLIT % r"\p{N}{1,3}", behavior="removed")), None
    yield "tekken", trained(True, split_then_bytes(cased_split(r"\p{N}")), ignore_merges=True), "<s> $A"
    gpt_4o = cased_split(r"\p{N}{1,3}", "(?i:'s|'t|'re|'ve|'m|'ll|'d)?")
    yield "gpt-oss", trained(True, split_then_bytes(gpt_4o), ignore_merges=True), None
    yield "deepseek", trained(True, split_then_bytes(*DEEPSEEK_SPLITS), normalizers.Sequence([])), None
    yield "llama2", trained(False, None, legacy), "<s> $A"
    yield "mistral", trained(False, pre.Metaspace(prepend_scheme="first", split=False)), "<s> $A"
    yield "metaspace", trained(False, pre.Metaspace(prepend_scheme="always", split=True)), "<s> $A </s>"


def write(path: Path, value) -> None:
    path.write_text(json.dumps(value, ensure_ascii=False, separators=(",", ":")) + "\n", encoding="utf-8")


def main() -> None:
    recorded = {}
    for name, tokenizer, template in styles():
        if template:
            tokenizer.post_processor = processors.TemplateProcessing(template, special_tokens=[("<s>", 1), ("</s>", 2)])
        folder = OUT / name
        folder.mkdir(parents=True, exist_ok=True)
        write(folder / "tokenizer.json", json.loads(tokenizer.to_str()))
        # add_bos_token contradicts the template on purpose: transformers goes by the template.
        config = {"bos_token": "<s>", "eos_token": "</s>", "add_bos_token": not template}
        write(folder / "tokenizer_config.json", {"tokenizer_class": "PreTrainedTokenizerFast", **config})
        loaded = AutoTokenizer.from_pretrained(folder)
        plain = [loaded.encode(text, add_special_tokens=False) for text in TEXTS]
        long = loaded.encode(long_text())
        recorded[name] = {
            "ids": [loaded.encode(text) for text in TEXTS],
            "plain": plain,
            "decoded": [loaded.decode(ids) for ids in plain],
            "long": {"tokens": len(long), "sha256": hashlib.sha256(",".join(map(str, long)).encode()).hexdigest()},
        }
    write(OUT / "expected.json", {"texts": TEXTS, "styles": recorded})


main()
