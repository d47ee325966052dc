"""Scores other tools' 4-bit weights on the windows that an export was scored on.

    python tests/oracle/export_peers.py llm-compressor TEXT EXPORT OUT
    python tests/oracle/export_peers.py llm-compressor-mse TEXT EXPORT OUT
    python tests/oracle/export_peers.py llama.cpp TEXT EXPORT OUT

llm-compressor runs its W4A16 GPTQ with the export's model, group size and calibration windows; `-mse` turns on its
search for scales. llama.cpp rounds EXPORT, a GGUF export, to Q4_0: give it one made with `--rotation none --bits w16`
for llama.cpp's own result. Given a Q4_0 export, it leaves the layers as they are and rounds only the embeddings and the
head. The other tool's model is kept in the folder OUT, and one that is there already is only scored.
Run it in the folder that holds the calibration text and any local model, since the manifest has only their names.
"""

import ctypes
import json
import sys
from functools import partial
from pathlib import Path

from export_consumers import LlamaCpp, perplexity, windows_of


def load_transformers(folder, manifest, out):
    import torch
    from transformers import AutoModelForCausalLM

    torch.set_grad_enabled(False)
    model = AutoModelForCausalLM.from_pretrained(out, dtype=torch.float32)
    return lambda tokens: model(torch.tensor(tokens)[None], use_cache=False).logits[0].numpy()


def llm_compressor(folder, manifest, out, observer=None):
    import torch
    from compressed_tensors.quantization import preset_name_to_scheme
    from datasets import Dataset
    from llmcompressor import oneshot
    from llmcompressor.modifiers.gptq import GPTQModifier
    from transformers import AutoModelForCausalLM, AutoTokenizer

    options = manifest["options"]
    shape = dict(windows=options["samples"], windowLength=options["seqLen"])
    windows = windows_of(folder, Path(options["calibration"]).read_text(), shape)
    scheme = preset_name_to_scheme("W4A16", ["Linear"])
    scheme.weights.group_size = options["groupSize"]
    scheme.weights.observer = observer or scheme.weights.observer
    name, _, revision = options["model"].partition("@")
    model = AutoModelForCausalLM.from_pretrained(name, revision=revision or "main", dtype=torch.float32)
    oneshot(
        model=model,
        processor=AutoTokenizer.from_pretrained(folder),
        dataset=Dataset.from_dict(dict(input_ids=windows.tolist(), attention_mask=(0 * windows + 1).tolist())),
        recipe=[GPTQModifier(config_groups=dict(linears=scheme), ignore=["lm_head"])],
        num_calibration_samples=len(windows),
        max_seq_length=windows.shape[1],
    )
    model.save_pretrained(out, save_compressed=True)


def load_llama_cpp(folder, manifest, out):
    return LlamaCpp(folder, manifest, out / "model.gguf").logits


def llama_cpp(folder, manifest, out):
    import llama_cpp

    settings = llama_cpp.llama_model_quantize_default_params()
    settings.ftype = llama_cpp.LLAMA_FTYPE_MOSTLY_Q4_0
    source, target = next(folder.glob("*.gguf")), out / "model.gguf"
    assert llama_cpp.llama_model_quantize(bytes(source), bytes(target), ctypes.byref(settings)) == 0


PEERS = {
    "llm-compressor": (llm_compressor, load_transformers),
    "llm-compressor-mse": (partial(llm_compressor, observer="memoryless_mse"), load_transformers),
    "llama.cpp": (llama_cpp, load_llama_cpp),
}

if __name__ == "__main__":
    peer, (text, folder, out) = sys.argv[1], map(Path, sys.argv[2:])
    quantize, load = PEERS[peer]
    manifest = json.loads((folder / "thinquant.json").read_text())
    out.mkdir(exist_ok=True)
    if not any(out.glob("model*")):
        quantize(folder, manifest, out)
    found = perplexity(load(folder, manifest, out), windows_of(folder, text.read_text(), manifest["perplexity"][text.stem]))
    size = sum(path.stat().st_size for path in out.glob("model*"))
    print(f"{peer}: perplexity {found:.4f}, {size / 2**20:.1f} MiB")
