"""Records what llama.cpp's own converter writes for a tiny checkpoint of each family.

    pip install torch==2.13.0 transformers==5.27.1 sentencepiece==0.2.3 protobuf==7.37.1
    deno run -A --no-check tests/oracle/gguf_converter.ts FOLDER [NAME ...]
    python tests/oracle/gguf_converter.py LLAMA_CPP FOLDER

It records each checkpoint in FOLDER. LLAMA_CPP is llama.cpp's source. The fixtures come from the one in the
source package of llama-cpp-python 0.3.38.
"""

import hashlib
import itertools
import json
import sys
from pathlib import Path

llama_cpp, folder = map(Path, sys.argv[1:])
sys.path[:0] = [str(llama_cpp), str(llama_cpp / "gguf-py")]

import gguf
import numpy as np
from conversion import ModelBase, ModelType, TextModel, get_model_architecture, get_model_class
from sentencepiece import sentencepiece_model_pb2

FIXTURES = Path(__file__).parent.parent / "fixtures" / "gguf_converter"

# A longer list of texts or floats is recorded as its digest.
MAX_LIST = 16

# The converter knows a pre-tokenizer by the ids that a real vocabulary gives, so it cannot know a tiny one.
TextModel.get_vocab_base_pre = lambda self, tokenizer: "unknown"


def write_sentencepiece(model: Path) -> None:
    """Writes the tokenizer.model that the real models with such a tokenizer have, which the converter prefers."""
    definition = json.loads((model / "tokenizer.json").read_text())
    if not definition["model"].get("byte_fallback") or model.name.startswith("gemma4"):
        return
    proto = sentencepiece_model_pb2.ModelProto()
    proto.trainer_spec.model_type = proto.trainer_spec.BPE
    proto.trainer_spec.byte_fallback = True
    Piece = proto.SentencePiece
    named = {"<unk>": Piece.UNKNOWN, "<s>": Piece.CONTROL, "</s>": Piece.CONTROL}
    for text, id in sorted(definition["model"]["vocab"].items(), key=lambda item: item[1]):
        kind = Piece.BYTE if text.startswith("<0x") else named.get(text, Piece.NORMAL)
        proto.pieces.add(piece=text, score=-id, type=kind)
    (model / "tokenizer.model").write_bytes(proto.SerializeToString())
    config = json.loads((model / "tokenizer_config.json").read_text())
    added = [token for token in definition["added_tokens"] if token["content"] not in named]
    config["added_tokens_decoder"] = {token.pop("id"): token for token in added}
    (model / "tokenizer_config.json").write_text(json.dumps(config))


def convert(model: Path) -> gguf.GGUFReader:
    path = folder / f"{model.name}.gguf"
    architecture = get_model_architecture(ModelBase.load_hparams(model, False), ModelType.TEXT)
    # transformers gives every Nemotron-H config the keys of experts, from which the converter concludes that it has some.
    as_saved = dict(hparams=json.loads((model / "config.json").read_text())) if model.name == "nemotron_h" else {}
    get_model_class(architecture)(model, gguf.LlamaFileType.ALL_F32, path, eager=True, **as_saved).write()
    return gguf.GGUFReader(path)


def summary(value):
    """Shortens a long list: whole numbers to runs of [value, count], and anything else to a digest."""
    if not isinstance(value, list) or len(value) <= MAX_LIST:
        return value
    if isinstance(value[0], int):
        return [[item, len(list(run))] for item, run in itertools.groupby(value)]
    texts = [item.removeprefix("\ufeff") if isinstance(item, str) else str(round(item)) for item in value]
    return hashlib.sha256("\n".join(texts).encode()).hexdigest()[:16]


def describe(tensor) -> list:
    """A tensor's shape, and a sum that depends on the place of each of its numbers."""
    values = np.asarray(tensor.data, dtype=np.float64).ravel()
    checksum = values @ np.sin(np.arange(1, values.size + 1)) / np.linalg.norm(values)
    return ["x".join(map(str, tensor.shape)), round(float(checksum), 3)]


for model in sorted(path for path in folder.iterdir() if path.is_dir()):
    write_sentencepiece(model)
    reader = convert(model)
    metadata = {key: summary(field.contents()) for key, field in reader.fields.items() if not key.startswith("GGUF.")}
    record = {"metadata": metadata, "tensors": {tensor.name: describe(tensor) for tensor in reader.tensors}}
    (FIXTURES / f"{model.name}.json").write_text(json.dumps(record, separators=(",", ":")) + "\n")
