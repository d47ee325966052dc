"""Has mlx-lm load and run the exports of export_mlx.ts, and records tests/fixtures/mlx if it agrees with eval."""

import contextlib
import dataclasses
import io
import json
import re
import sys
from pathlib import Path

import mlx.core as mx
import mlx_lm
import numpy as np
from mlx.utils import tree_flatten
from mlx_lm.utils import _get_classes, load_model, quantize_model, save_model

FIXTURES = Path(__file__).parent.parent / "fixtures" / "mlx"
# mlx-lm rounds Gemma 3's factor on the embeddings to bf16, even in an f32 model.
TOLERANCES = {"gemma3-nested": 1e-3}


def relative_error(model, scored):
    logits = model(scored["tokens"][None])[0].astype(mx.float32)
    return (mx.linalg.norm(logits - scored["logits"]) / mx.linalg.norm(scored["logits"])).item()


def parameters_of(model):
    """The name and shape of each parameter, with * for the number of its block."""
    named = tree_flatten(model.parameters())
    return sorted({re.sub(r"\.\d+\.", ".*.", name) + " " + ",".join(map(str, array.shape)) for name, array in named})


def describe(export):
    """What mlx-lm's model has before it is quantized, and the keys of the config that it read."""
    config = json.loads((export / "config.json").read_text())
    model_class, arguments_class = _get_classes(config)
    model = model_class(arguments_class.from_dict(json.loads(json.dumps(config))))
    text_model = getattr(model, "language_model", model)
    if config["tie_word_embeddings"]:
        text_model.pop("lm_head", None)
    text_config = config.get("text_config", config)
    keys = [field.name for field in dataclasses.fields(text_model.args)]
    return {
        "modelType": config["model_type"],
        "keys": {key: text_config[key] for key in keys if key in text_config},
        "parameters": parameters_of(model),
    }


def own_file_bytes(folder, bits):
    """The size of mlx-lm's own file of the source in groups of 32 where 64 does not fit, or None if it cannot load it."""
    # The export's config has the keys that mlx-lm needs, which the source's may lack.
    config = json.loads((folder / "export" / "config.json").read_text())
    config.update(quantization=None, quantization_config=None)
    try:
        model, _ = load_model(folder / "source", model_config=config)
    except (ValueError, KeyError):
        return None
    own_predicate = getattr(model, "quant_predicate", None) or (lambda path, module: True)

    def predicate(path, module):
        chosen = own_predicate(path, module)
        group_size = 64 if module.weight.shape[-1] % 64 == 0 else 32
        return {"bits": bits if chosen is True else chosen["bits"], "group_size": group_size}

    with contextlib.redirect_stdout(io.StringIO()):
        model, _ = quantize_model(model, {}, 32, bits, quant_predicate=predicate)
    save_model(folder / "own", model)
    return (folder / "own" / "model.safetensors").stat().st_size


def record_packing():
    """Weights that MLX itself has packed, and the numbers that it reads from them."""
    weight = mx.array(np.random.default_rng(0).normal(size=(2, 64)).astype(np.float32))
    arrays = {}
    for bits in [2, 3, 4, 5, 6, 8]:
        codes, scales, biases = mx.quantize(weight, 32, bits)
        values = mx.dequantize(codes, scales, biases, 32, bits)
        parts = {"weight": codes, "scales": scales, "biases": biases, "values": values}
        arrays.update({f"bits{bits}.{name}": array for name, array in parts.items()})
    mx.save_safetensors(str(FIXTURES / "packed.safetensors"), arrays)


recorded = {}
failures = []
for folder in sorted(Path(sys.argv[1]).iterdir()):
    name, _, preset = folder.name.partition(".")
    scored = mx.load(str(folder / "scored.safetensors"))
    model, tokenizer = mlx_lm.load(str(folder / "export"))
    mlx_lm.generate(model, tokenizer, "ab", max_tokens=2)
    as_stored = relative_error(model, scored)
    model.set_dtype(mx.float32)
    in_f32 = relative_error(model, scored)
    size = (folder / "export" / "model.safetensors").stat().st_size
    own_size = own_file_bytes(folder, int(preset[-1]) if preset else 4)
    print(f"{folder.name:22} error {in_f32:.1e} in f32, {as_stored:.1e} as stored; {size} bytes, mlx-lm's {own_size}")
    # The files of mlx2 and mlx8 have mlx-lm's types, so their headers alone may make them a few bytes larger.
    is_too_large = own_size is not None and size > own_size + (100 if preset in ["mlx2", "mlx8"] else 0)
    if is_too_large or not (in_f32 < TOLERANCES.get(name, 2e-5) and as_stored < 0.1):
        failures.append(folder.name)
    if not preset:
        recorded[name] = {**describe(folder / "export"), "ownBytes": own_size}

if failures:
    sys.exit(f"These differ from eval in mlx-lm, or are larger than its own files: {', '.join(failures)}")
for name, case in recorded.items():
    (FIXTURES / f"{name}.json").write_text(json.dumps(case) + "\n")
if not (FIXTURES / "packed.safetensors").exists():
    record_packing()
