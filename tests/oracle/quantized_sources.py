"""Records small weights as other libraries quantize them, with the floats that those libraries decode them to.

    python tests/oracle/quantized_sources.py

It needs transformers, compressed-tensors and mlx. The tensors of a case start with its name, and `expected` holds the
decoded weight. The file's metadata has each case's config.
"""

import json
from pathlib import Path

import mlx.core as mx
import numpy as np
import torch
from compressed_tensors.compressors import BaseCompressor
from compressed_tensors.quantization import QuantizationArgs, QuantizationScheme
from compressed_tensors.quantization.utils import calculate_qparams, generate_gparam
from safetensors.torch import save_file
from transformers.integrations.finegrained_fp8 import _dequantize_fp8_weight
from transformers.integrations.mxfp4 import convert_moe_packed_tensors

PATH = Path(__file__).parent.parent / "fixtures" / "quantized_sources.safetensors"
# With 12 rows, packed zero points of 3 bits cross from one word into the next.
ROWS, COLUMNS = 12, 64
tensors, configs = {}, {}
torch.manual_seed(0)


def record(case, config, stored, expected):
    configs[case] = json.dumps(config)
    for name, tensor in {**stored, "expected": expected.float()}.items():
        tensors[f"{case}.{name}"] = tensor.detach().contiguous().clone()


def fp8(case, scale_shape, block=None, stack=(), dtype=torch.float8_e4m3fn, suffix="weight_scale_inv"):
    weight = (torch.randn(*stack, ROWS, COLUMNS) * 10 ** (4 * torch.rand(COLUMNS) - 2.5)).to(dtype)
    scale = torch.rand(scale_shape) + 0.5
    config = {"quant_method": "fp8", "weight_block_size": block}
    expected = _dequantize_fp8_weight(weight, scale, block, torch.float32)
    record(case, {"quantization_config": config}, {"weight": weight, suffix: scale}, expected)


def compressed(case, packing, **arguments):
    arguments = QuantizationArgs(**arguments)
    scheme = QuantizationScheme(targets=["Linear"], weights=arguments)
    weight = torch.randn(ROWS, COLUMNS) + torch.randn(ROWS, 1)
    state = {"weight": weight}
    if arguments.strategy == "tensor":
        low, high = weight.amin().reshape(1), weight.amax().reshape(1)
    elif arguments.strategy == "block":
        low, high = -4 - torch.rand(2, 2), 4 + torch.rand(2, 2)
    else:
        groups = weight.reshape(ROWS, -1, arguments.group_size or COLUMNS)
        low, high = groups.amin(-1), groups.amax(-1)
    if arguments.strategy == "tensor_group":
        state["weight_global_scale"] = generate_gparam(weight.amin(), weight.amax())
    scale, zero_point = calculate_qparams(low, high, arguments, state.get("weight_global_scale"))
    state["weight_scale"] = scale
    if not arguments.symmetric:
        state["weight_zero_point"] = zero_point
    compressor = BaseCompressor.get_value_from_registry(packing)
    stored = compressor.compress(state, scheme)
    group = {"targets": ["Linear"], "weights": arguments.model_dump(mode="json")}
    config = {"quant_method": "compressed-tensors", "format": packing, "config_groups": {"group_0": group}}
    record(case, {"quantization_config": config}, stored, compressor.decompress(stored, scheme)["weight"])


def with_group_indices(case, original):
    """The library has dropped g_idx. Its earlier versions gave column j the scale of the group g_idx[j]."""
    stored = {name.split(".")[1]: tensor for name, tensor in tensors.items() if name.startswith(f"{original}.")}
    expected, scale = stored.pop("expected"), stored["weight_scale"]
    in_order = torch.arange(COLUMNS) * scale.shape[1] // COLUMNS
    indices = in_order[torch.randperm(COLUMNS)]
    expected = expected / scale[:, in_order] * scale[:, indices]
    record(case, json.loads(configs[original]), {**stored, "weight_g_idx": indices.int()}, expected)


def mlx(case, mode, bits, group_size, stack=(), by_module=False):
    settings = {"group_size": group_size, "bits": bits, "mode": mode}
    parts = mx.quantize(mx.array(torch.randn(*stack, ROWS, COLUMNS).numpy()), **settings)
    expected = mx.dequantize(*parts, **settings).astype(mx.float32)
    stored = {name: torch.from_numpy(np.array(part)) for name, part in zip(["weight", "scales", "biases"], parts)}
    config = {"group_size": 64, "bits": 4, case: settings} if by_module else settings
    record(case, {"quantization": config}, stored, torch.from_numpy(np.array(expected)))


fp8("fp8-ragged-blocks", (2, 2), block=[8, 48])
fp8("fp8-stacked-blocks", (2, 2, 2), block=[8, 32], stack=(2,))
fp8("fp8-by-expert", (2, 1, 1), stack=(2,))
fp8("fp8-by-channel", (ROWS, 1), suffix="weight_scale")
fp8("fp8-by-tensor", ())
fp8("fp8-e5m2", (1,), dtype=torch.float8_e5m2)

blocks = torch.randint(256, (2, ROWS, COLUMNS // 32, 16), dtype=torch.uint8)
scales = torch.randint(120, 130, blocks.shape[:-1], dtype=torch.uint8)
record(
    "mxfp4-blocks",
    {"quantization_config": {"quant_method": "mxfp4"}},
    {"down_proj_blocks": blocks, "down_proj_scales": scales},
    convert_moe_packed_tensors(blocks, scales).transpose(1, 2),
)

compressed("ct-fp8-block", "float-quantized", type="float", strategy="block", block_structure=[8, 48])
compressed("ct-fp8-tensor", "float-quantized", type="float", strategy="tensor")
compressed("ct-int8", "int-quantized", strategy="channel", symmetric=False)
compressed("ct-int4", "pack-quantized", num_bits=4, group_size=16)
for bits in (3, 4, 8):
    compressed(f"ct-int{bits}-zero-points", "pack-quantized", num_bits=bits, group_size=32, symmetric=False)
with_group_indices("ct-int4-g-idx", "ct-int4")
FP4 = dict(num_bits=4, type="float")
MX = dict(group_size=32, scale_dtype=torch.uint8, zp_dtype=torch.uint8)
compressed("ct-nvfp4", "nvfp4-pack-quantized", **FP4, strategy="tensor_group", group_size=16,
           scale_dtype=torch.float8_e4m3fn)
compressed("ct-mxfp4", "mxfp4-pack-quantized", **FP4, **MX)
compressed("ct-mxfp8", "mxfp8-quantized", type="float", **MX)

for bits in (2, 3, 5, 6, 8):
    mlx(f"mlx-int{bits}", "affine", bits, 32, by_module=True)
mlx("mlx-int4-stacked", "affine", 4, 64, stack=(2,))
mlx("mlx-mxfp4", "mxfp4", 4, 32)
mlx("mlx-mxfp8", "mxfp8", 8, 32)
mlx("mlx-nvfp4", "nvfp4", 4, 16)

save_file(tensors, PATH, configs)
