"""Times a peer from a checkpoint to a preset's format on disk.

Usage: served.py TOOL PRESET MODEL WINDOWS.npy OUT STEPS
"""

import sys
from pathlib import Path
from time import perf_counter

import integer_recipes
import numpy as np
import torch
from common import TUNED_DAMPING, compress, load, model_class, report
from compressed_tensors.quantization import preset_name_to_scheme
from llmcompressor.modifiers.gptq import GPTQModifier
from safetensors.torch import load as load_tensors
from safetensors.torch import save_file
from transformers import AutoConfig, AutoTokenizer, PreTrainedModel, PreTrainedTokenizerBase

SCHEMES = {"nvfp4": "NVFP4", "mxfp4": "MXFP4", "fp8": "FP8_DYNAMIC"}
# The observers with which `llm-compressor-tuned` searches for scales, weighted by an importance matrix.
TUNED_OBSERVERS = {"nvfp4": "nvfp4_expanded_imatrix", "mxfp4": "nvfp4_expanded_imatrix", "fp8": "imatrix_mse"}


def auto_round(
    model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, preset: str, windows: np.ndarray, out: str, steps: int
) -> None:
    """Runs AutoRound, with the algorithm extension that its authors advise for these formats.

    With 200 steps this is its default recipe, and with 50 steps its light one.
    """
    from auto_round import AutoRound
    from auto_round.data_type import nvfp

    # AutoRound compiles nothing for NVFP4. With its rounding compiled, a CPU takes the same steps in 60% of the time.
    torch._dynamo.config.recompile_limit = 64
    nvfp.ref_nvfp4_quant = torch.compile(nvfp.ref_nvfp4_quant, dynamic=False)
    gguf = "gguf:" + {"q2_k": "q2_k_s"}.get(preset, preset)
    AutoRound(
        model,
        tokenizer=tokenizer,
        scheme=SCHEMES.get(preset, gguf),
        dataset=list(torch.from_numpy(windows).long()[:, None]),
        nsamples=windows.shape[0],
        seqlen=windows.shape[1],
        batch_size=min(8, windows.shape[0]),
        iters=steps,
        lr=min(1 / steps, 5e-3),
        enable_alg_ext=True,
        enable_torch_compile=False,
        device_map="cpu",
    ).quantize_and_save(out, format="llm_compressor" if preset in SCHEMES else gguf)
    # AutoRound writes into a subfolder that it names itself, so its files are moved up.
    for path in list(Path(out).glob("*/*")):
        path.rename(Path(out) / path.name)


def main(tool: str, preset: str, folder: str, windows_path: str, out: str, steps: str) -> None:
    windows = np.load(windows_path)
    architecture = model_class(folder)
    tokenizer = AutoTokenizer.from_pretrained(folder)
    source_dtype = AutoConfig.from_pretrained(folder).dtype or torch.float32
    started = perf_counter()
    # The integer recipes run in the checkpoint's own type, as users run them, which halves the time of AWQ's search.
    model = load(architecture, folder, source_dtype if preset in integer_recipes.PRESETS else torch.float32)
    embedding_shape = model.get_input_embeddings().weight.shape
    if tool == "autoround":
        auto_round(model, tokenizer, preset, windows, out, int(steps))
    elif preset in integer_recipes.PRESETS:
        integer_recipes.quantize(model, tokenizer, windows, tool, preset)
        model.save_pretrained(out, save_compressed=True)
    else:
        scheme = preset_name_to_scheme(SCHEMES[preset], ["Linear"])
        settings = {}
        if tool == "llm-compressor-tuned":
            scheme.weights.observer = TUNED_OBSERVERS[preset]
            settings = {"dampening_frac": TUNED_DAMPING}
        gptq = GPTQModifier(config_groups={"linears": scheme}, ignore=["lm_head"], **settings)
        compress(model, tokenizer, windows, [gptq])
        model.save_pretrained(out, save_compressed=True)
    seconds = perf_counter() - started
    restore_embedding_dtype(out, embedding_shape, source_dtype)
    report(seconds=seconds)


def restore_embedding_dtype(out: str, shape: torch.Size, dtype: torch.dtype) -> None:
    """Casts the embedding and the head back to the checkpoint's dtype.

    The peers compute in f32 here, and their files should not count as larger because of that.
    """
    for path in Path(out).glob("*.safetensors"):
        tensors = load_tensors(path.read_bytes())
        restored = {name: tensor.to(dtype) if tensor.shape == shape else tensor for name, tensor in tensors.items()}
        save_file(restored, path, {"format": "pt"})


if __name__ == "__main__":
    main(*sys.argv[1:])
