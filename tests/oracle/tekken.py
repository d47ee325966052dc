"""Records the ids that mistral-common gives with a small tekken.json.

    python tests/oracle/tekken.py

The fixture lists the tokens after the 256 single bytes, from which the test builds the same file.
"""

import base64
import json
import tempfile
from pathlib import Path

from mistral_common.tokens.tokenizers.tekken import Tekkenizer

PATH = Path(__file__).parent.parent / "fixtures" / "tokenizers" / "tekken_cases.json"
PATTERN = (
    r"[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]*[\p{Ll}\p{Lm}\p{Lo}\p{M}]+|"
    r"[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]+[\p{Ll}\p{Lm}\p{Lo}\p{M}]*|"
    r"\p{N}| ?[^\s\p{L}\p{N}]+[\r\n/]*|\s*[\r\n]+|\s+(?!\S)|\s+"
)
# No merges lead to " river", "the" can be cut in two ways, and "wide" lies beyond the vocabulary's size.
TOKENS = ["he", "th", "the", " the", "  ", "    ", "er", " river", "é", "\n\n", "12", "aa", "aaa", "wide"]
TEXTS = ["the river is wide", "rivers of the  Thé     other\n\n12", "aaaaa <s>[INST] <unk>", "naïve 河\u00ad\x7f", ""]
CONFIG = dict(pattern=PATTERN, default_vocab_size=24 + 255 + len(TOKENS), default_num_special_tokens=24, version="v3")

pieces = [bytes([byte]) for byte in range(256)] + [token.encode() for token in TOKENS]
vocab = [dict(rank=i, token_bytes=base64.b64encode(piece).decode(), token_str=None) for i, piece in enumerate(pieces)]
with tempfile.TemporaryDirectory() as folder:
    file = Path(folder) / "tekken.json"
    file.write_text(json.dumps(dict(config=CONFIG, vocab=vocab)))
    tokenizer = Tekkenizer.from_file(file)
ids = {text: tokenizer.encode(text, bos=True, eos=False) for text in TEXTS}
specials = [tokenizer.id_to_piece(i) for i in range(24)]
PATH.write_text(json.dumps(dict(config=CONFIG, tokens=TOKENS, specials=specials, ids=ids)) + "\n")
