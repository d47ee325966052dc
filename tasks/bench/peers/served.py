"""Times a peer from a checkpoint to a preset's format on disk. Usage: served.py TOOL PRESET MODEL WINDOWS.npy OUT STEPS"""

import sys
from pathlib import Path
from time import perf_counter

import numpy as np
import torch
from common import compress, load, model_class, report
from compressed_tensors.quantization import preset_name_to_scheme
from llmcompressor.modifiers.gptq import GPTQModifier
from safetensors.torch import load as load_tensors
from safetensors.torch import save_file
from transformers import AutoConfig, AutoTokenizer, PreTrainedModel, PreTrainedTokenizerBase

SCHEMES = {"nvfp4": "NVFP4", "mxfp4": "MXFP4", "fp8": "FP8_DYNAMIC"}
SEARCHES = {"nvfp4": "nvfp4_expanded_imatrix", "mxfp4": "nvfp4_expanded_imatrix", "fp8": "imatrix_mse"}
# Far more than its default, which fits the weights to the calibration text.
TUNED_DAMPING = 0.3


def auto_round(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, preset: str, windows: np.ndarray, out: str, steps: int) -> None:
    """Its default recipe at 200 steps and its light one at 50, with the extension that its authors advise for these formats."""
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
    # It writes into a folder of its own naming.
    for path in list(Path(out).glob("*/*")):
        path.rename(Path(out) / path.name)


def main(tool: str, preset: str, folder: str, windows_path: str, out: str, steps: str) -> None:
    windows, architecture, tokenizer = np.load(windows_path), model_class(folder), AutoTokenizer.from_pretrained(folder)
    started = perf_counter()
    model = load(architecture, folder)
    shape = model.get_input_embeddings().weight.shape
    if tool == "autoround":
        auto_round(model, tokenizer, preset, windows, out, int(steps))
    else:
        scheme = preset_name_to_scheme(SCHEMES[preset], ["Linear"])
        settings = {}
        if tool == "llm-compressor-tuned":
            scheme.weights.observer = SEARCHES[preset]
            settings = {"dampening_frac": TUNED_DAMPING}
        compress(model, tokenizer, windows, [GPTQModifier(config_groups={"linears": scheme}, ignore=["lm_head"], **settings)])
        model.save_pretrained(out, save_compressed=True)
    seconds = perf_counter() - started
    narrow_embeddings(out, shape, AutoConfig.from_pretrained(folder).dtype or torch.float32)
    report(seconds=seconds)


def narrow_embeddings(out: str, shape: torch.Size, dtype: torch.dtype) -> None:
    """Gives embeddings and head their stored type again. The peers compute in f32, and should not count as larger for that."""
    for path in Path(out).glob("*.safetensors"):
        tensors = load_tensors(path.read_bytes())
        save_file({name: t.to(dtype) if t.shape == shape else t for name, t in tensors.items()}, path, {"format": "pt"})


if __name__ == "__main__":
    main(*sys.argv[1:])
