"""Records tests/fixtures/formats with NumPy, PyTorch and safetensors. Run it from the repository's root."""

from pathlib import Path

import numpy as np
import torch
from safetensors.torch import save_file

out = Path("tests/fixtures/formats")
out.mkdir(parents=True, exist_ok=True)

counts = np.arange(6).reshape(2, 3)
for dtype in ["float16", "float32", "float64", "int8", "uint8", "int32", "int64", "complex64"]:
    np.save(out / f"{dtype}.npy", counts.astype(dtype))
np.save(out / "fortran.npy", np.asfortranarray(counts.astype("float32")))
with open(out / "version2.npy", "wb") as file:
    np.lib.format.write_array(file, counts.astype("float32"), version=(2, 0))

# Random bit patterns, then exact ties of bf16 and of f16 with their neighbours, then the edges of each range.
rng = np.random.default_rng(0)
bits = rng.integers(0, 2**32, 256, dtype=np.uint32)
near_one = rng.standard_normal(64).astype("float32").view(np.uint32)
ties = np.concatenate([near_one & 0xFFFF0000 | 0x8000, near_one & 0xFFFFE000 | 0x1000])
edges = np.float32([0, -0.0, 65504, 65519.99, 65520, 2**-24, 2**-25, 3 * 2**-25, 3.4e38, np.inf, -np.inf, np.nan])
values = torch.from_numpy(np.concatenate([bits, ties, ties - 1, ties + 1, edges.view(np.uint32)]).view("float32"))
tensors = {
    "f32": values,
    "f16": values.half(),
    "bf16": values.bfloat16(),
    "f16_widened": values.half().float(),
    "bf16_widened": values.bfloat16().float(),
    "mask": torch.tensor([[True, False], [False, True]]),
    "fp8": torch.ones(3).to(torch.float8_e4m3fn),
}
save_file(tensors, out / "torch.safetensors", metadata={"format": "pt"})
