"""Judges what export_grids.ts wrote by each format's own code, and records values for the tests.

    python tests/oracle/export_grids.py FOLDER LLAMA_CPP_FOLDER

The fixture gets what gguf makes of random blocks, the errors of ggml's own rounding, and
what compressed-tensors makes of some activations.
"""

import ctypes
import sys
from pathlib import Path

import gguf
import numpy as np
import torch
from compressed_tensors.quantization import fake_quantize, preset_name_to_scheme
from compressed_tensors.quantization.utils import compute_dynamic_scales_and_zp
from safetensors.numpy import load_file, save_file
from transformers import AutoModelForCausalLM, CompressedTensorsConfig

FIXTURE = Path(__file__).parent.parent / "fixtures" / "grids.safetensors"
folder, llama = map(Path, sys.argv[1:])
random, recorded = np.random.default_rng(0), {}
torch.set_grad_enabled(False)

ggml = ctypes.CDLL(str(llama.parent / "lib" / "libggml-base.so"))
ggml.ggml_quantize_chunk.argtypes = [ctypes.c_int] + 2 * [ctypes.c_void_p] + 3 * [ctypes.c_int64] + [ctypes.c_void_p]

ours = load_file(folder / "ggml.safetensors")
for name in [key.removesuffix(".blocks") for key in ours if key.endswith(".blocks")]:
    kind = gguf.GGMLQuantizationType[name]
    assert np.array_equal(gguf.quants.dequantize(ours[f"{name}.blocks"], kind), ours[f"{name}.values"]), name
    while True:
        blocks = random.integers(0, 256, (1, ours[f"{name}.blocks"].shape[1] // 2), np.uint8)
        with np.errstate(all="ignore"):
            values = gguf.quants.dequantize(blocks, kind)
        if np.isfinite(values).all() and not (name == "Q8_0" and (blocks == 128).any()):
            break
    recorded |= {f"{name}.blocks": blocks, f"{name}.values": values.astype(np.float32)}
    weight = ours["ordinary"]
    blocks, importance = np.zeros_like(ours[f"{name}.blocks"][: len(weight)]), np.ones(weight.shape[1], np.float32)
    ggml.ggml_quantize_chunk(kind, weight.ctypes.data, blocks.ctypes.data, 0, *weight.shape, importance.ctypes.data)
    errors = [((values[: len(weight)] - weight) ** 2).sum() for values in [gguf.quants.dequantize(blocks, kind), ours[f"{name}.values"]]]
    recorded[f"{name}.error"] = np.array(errors[:1], np.float32)
    print(f"{name}: {errors[1] / errors[0]:.3f} of ggml's squared error")
print("gguf decodes every type exactly")

x = random.standard_normal((6, 64)) * np.array([0, 1e-6, 1e-3, 1, 30, 4000])[:, None] * np.exp(random.standard_normal(64))
recorded["activations"] = x.astype(np.float32)
for name, scheme in {"nvfp4": "NVFP4", "mxfp4": "MXFP4", "fp8": "FP8_DYNAMIC"}.items():
    args, x = preset_name_to_scheme(scheme, ["Linear"]).input_activations, torch.from_numpy(recorded["activations"])[None]
    factor = torch.tensor([2.0]) if name == "nvfp4" else None
    scale, zero = compute_dynamic_scales_and_zp(x, args, None, factor)
    recorded[f"{name}.activations"] = fake_quantize(x, scale, zero, args, global_scale=factor)[0].numpy()
save_file(recorded, FIXTURE)

for manifest in sorted(folder.glob("*/thinquant.json")):
    out, scored = manifest.parent, load_file(f"{manifest.parent}.safetensors")
    if path := next(out.glob("*.gguf"), None):
        tensors = {tensor.name: tensor for tensor in gguf.GGUFReader(path).tensors}
        down = tensors["blk.1.ffn_down.weight"]
        assert np.array_equal(gguf.quants.dequantize(down.data, down.tensor_type).ravel(), scored["down"]), out.name
        print(f"{out.name}: exact weights")
        continue
    settings = CompressedTensorsConfig(dequantize=True)
    model, report = AutoModelForCausalLM.from_pretrained(out, dtype=torch.float32, quantization_config=settings, output_loading_info=True)
    assert not any(report.values()), report
    assert np.array_equal(model.float().model.layers[1].mlp.down_proj.weight.numpy().ravel(), scored["down"]), out.name
    logits = model(torch.from_numpy(scored["tokens"]).long()[None], use_cache=False).logits[0].numpy()
    gap = np.linalg.norm(logits - scored["logits"]) / np.linalg.norm(logits)
    # An activation on a tie may round either way.
    assert gap < 0.01, (out.name, gap)
    print(f"{out.name}: exact weights, logits within {gap:.1e}")
