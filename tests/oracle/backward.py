"""Records PyTorch's gradients of the next-token loss on a tiny checkpoint of every family.

    USE_HUB_KERNELS=0 python tests/oracle/backward.py [NAME ...]

Without names, it records every model. tests/fixtures/gradients/backward/NAME.safetensors has the loss and two kinds
of gradient:

- `stream.N` is the gradient of the residual stream where it enters block N, at every ninth token.
- `TENSOR` is, for each weight matrix in the blocks, the gradient of its layer's output summed over the tokens. Each
  token is weighted by its input's product with a fixed vector. That equals the weight's gradient times the vector, so it
  needs no hook, which the experts would not allow.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import torch
from safetensors.torch import load_file, save_file
from seeded_checkpoints import MODELS, TOKENS, seeded
from transformers import AutoModelForCausalLM, AutoModelForImageTextToText, logging

FIXTURES = Path(__file__).parent.parent / "fixtures"
TINY = ["gpt2", "llama-biased", "llama3", "mistral", "qwen2", "qwen3", "phi3"]
STREAM_STRIDE = 9


def write_seeded(folder, name):
    fixture = json.loads((FIXTURES / "seeded" / f"{name}.json").read_text())
    folder.mkdir()
    (folder / "config.json").write_text(json.dumps(fixture["config"]))
    save_file({key: seeded(key, shape) for key, shape in fixture["shapes"].items()}, folder / "model.safetensors")


def record(folder, name):
    config = json.loads((folder / "config.json").read_text())
    auto = AutoModelForImageTextToText if "text_config" in config else AutoModelForCausalLM
    model = auto.from_pretrained(folder, dtype=torch.float32, attn_implementation="eager").eval()
    decoder = model.get_decoder() if name != "gpt2" else model.transformer
    streams = []

    def separate(_, args, kwargs):
        # A copy, so that the gradient is that of this block's input alone, and not of other uses of the embeddings.
        stream = (args[0] if args else kwargs.pop("hidden_states")).clone()
        stream.retain_grad()
        streams.append(stream)
        return (stream, *args[1:]), kwargs

    for block in decoder.h if name == "gpt2" else decoder.layers:
        block.register_forward_pre_hook(separate, with_kwargs=True)
    tokens = torch.tensor(TOKENS[: model.config.get_text_config().max_position_embeddings])
    loss = torch.nn.functional.cross_entropy(model(tokens[None, :-1], use_cache=False).logits[0], tokens[1:])
    loss.backward()
    arrays = {f"stream.{layer}": stream.grad[0, ::STREAM_STRIDE] for layer, stream in enumerate(streams)}

    # Saved as a checkpoint, the gradients get the names and the layout that the weights have on disk.
    for parameter in model.parameters():
        parameter.data = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad
    model.save_pretrained(folder / "gradients", save_original_format=not name.endswith("-stacked"))
    for key, gradient in load_file(folder / "gradients" / "model.safetensors").items():
        in_block = ".layers." in key or ".h." in key or key.startswith("h.")
        is_matrix = gradient.dim() > 1 and not any(part in key for part in ["conv1d", ".conv.conv.", "_bias"])
        if in_block and is_matrix and gradient.any():
            is_transposed = name == "gpt2" or (config["model_type"] == "gpt_oss" and ".experts." in key)
            matrix = (gradient.mT if is_transposed else gradient).flatten(0, -2)
            arrays[key] = matrix @ seeded("probe.bias", [matrix.shape[1]])
    arrays |= dict(loss=loss.detach()[None], tokens=tokens.float())
    contiguous = {key: array.contiguous() for key, array in arrays.items()}
    save_file(contiguous, FIXTURES / "gradients" / "backward" / f"{name}.safetensors")


def main(root, names):
    logging.disable_progress_bar()
    for name in names:
        if name in TINY:
            shutil.copytree(FIXTURES / "models" / name, root / name, ignore=shutil.ignore_patterns("recorded*"))
        else:
            write_seeded(root / name, name)
        record(root / name, name)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary), sys.argv[1:] or [*TINY, *MODELS])
