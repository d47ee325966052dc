"""Loads exports with their real consumers, and compares what those compute with what thinquant scored.

    python tests/oracle/export_consumers.py TEXT EXPORT...

TEXT is the file that the exports were scored on. Needs tokenizers and safetensors and, by format, transformers with
compressed-tensors, llama-cpp-python, or onnxruntime. Where export_cases.ts left logits beside an export, those are
compared too. Exits with 1 if any check fails.
"""

import json
import os
import sys
from pathlib import Path

os.environ.update(ORT_DISABLE_TELEMETRY="1", HF_HUB_OFFLINE="1", TQDM_DISABLE="1")
sys.path.append(str(Path(__file__).parents[2] / "tasks/bench/peers"))

import numpy as np
from safetensors.numpy import load_file
from tokenizers import Tokenizer

PROMPT = "The capital of France is"
SAMPLE = "It's 1234 words,  and\n\nTHEY'LL fit: naïve 漢字 🙂 the end. "


def distance(actual, expected):
    return float(np.linalg.norm(actual - expected) / np.linalg.norm(expected))


def perplexity(logits_of, windows):
    losses = []
    for window in windows:
        logits = np.asarray(logits_of(window), np.float32)[:-1]
        top = logits.max(-1, keepdims=True)
        losses.append(np.log(np.exp(logits - top).sum(-1)) + top[:, 0] - logits[np.arange(len(logits)), window[1:]])
    return float(np.exp(np.mean(losses, dtype=np.float64)))


class Transformers:
    """Stock transformers in f32. For a model with transforms, the code of compressed-tensors stands in for vLLM."""

    tolerance = 0.01

    def __init__(self, folder, manifest):
        import torch
        from transformers import AutoModelForCausalLM, AutoModelForImageTextToText, logging

        logging.disable_progress_bar()
        torch.set_grad_enabled(False)
        self.torch, self.notes = torch, {}
        config = json.loads((folder / "config.json").read_text())
        auto = AutoModelForImageTextToText if "text_config" in config else AutoModelForCausalLM
        self.load = lambda path, **more: auto.from_pretrained(path, dtype=torch.float32, **more)
        if "transform_config" in config.get("quantization_config", {}):
            self.model = self.as_in_vllm(folder, auto)
            return
        self.model, report = self.load(folder, output_loading_info=True)
        assert not any(report.values()), report
        self.notes["as its config says"] = lambda windows: self.in_own_type(folder, config, windows)

    def in_own_type(self, folder, config, windows):
        if config["dtype"] == "float32":
            return "the same"
        self.model = type(self.model).from_pretrained(folder)
        return f"{perplexity(self.logits, windows):.4f} in {self.model.dtype}"

    def as_in_vllm(self, folder, auto):
        from compressed import load_with_transforms, use_vllms_scales

        try:
            self.load(folder)
        except ValueError as error:
            assert "vLLM" in str(error), error
        else:
            raise AssertionError("transformers loaded a model whose transforms it skips")
        use_vllms_scales()
        return load_with_transforms(folder, auto=auto)

    def logits(self, tokens):
        return self.model(self.torch.tensor([list(tokens)]), use_cache=False).logits[0].float().numpy()


class LlamaCpp:
    tolerance = 0.02

    def __init__(self, folder, manifest, path=None):
        from llama_cpp import Llama

        length = max(64, manifest["options"]["seqLen"])
        path = path or next(folder.glob("*.gguf"))
        # Its threads spin while they wait for each other, which takes minutes on a busy machine.
        threads = dict(n_threads=1, n_threads_batch=1)
        self.model = Llama(str(path), n_ctx=length, n_batch=length, logits_all=True, verbose=False, **threads)
        ours = self.model.tokenize(SAMPLE.encode())
        theirs = Tokenizer.from_file(str(folder / "tokenizer.json")).encode(SAMPLE).ids
        assert ours == theirs, f"llama.cpp gives the tokens {ours}, not {theirs}"
        self.notes = {"generates": lambda _: repr(self.model(PROMPT, max_tokens=12, temperature=0)["choices"][0]["text"])}

    def logits(self, tokens):
        self.model.reset()
        self.model.eval([int(token) for token in tokens])
        return self.model.scores[: len(tokens)].copy()


class OnnxRuntime:
    tolerance = 0.01

    def __init__(self, folder, manifest):
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        self.session = onnxruntime.InferenceSession(next(folder.glob("onnx/*.onnx")), options)
        self.caches = [value for value in self.session.get_inputs() if value.name.startswith("past")]
        self.notes = {"cache against a full pass": self.decoding}

    def step(self, tokens, past=None):
        past = past or [np.zeros((1, cache.shape[1], 0, cache.shape[3]), np.float32) for cache in self.caches]
        start = past[0].shape[2]
        logits, *present = self.session.run(
            ["logits", *(cache.name.replace("past_key_values", "present") for cache in self.caches)],
            dict(
                input_ids=np.array([tokens], np.int64),
                position_ids=np.arange(start, start + len(tokens))[None],
                attention_mask=np.ones((1, start + len(tokens)), np.int64),
                **{cache.name: value for cache, value in zip(self.caches, past)},
            ),
        )
        return logits[0], present

    def logits(self, tokens):
        return self.step(tokens)[0]

    def decoding(self, windows):
        tokens = windows[0][:20]
        logits, past = self.step(tokens[:8])
        for token in tokens[8:]:
            row, past = self.step([token], past)
            logits = np.concatenate([logits, row])
        return f"off by {distance(logits, self.logits(tokens)):.1e}"


CONSUMERS = {"hf": Transformers, "compressed-tensors": Transformers, "gguf": LlamaCpp, "onnx": OnnxRuntime}


def windows_of(folder, text, score):
    count, length = score["windows"], score["windowLength"]
    ids = Tokenizer.from_file(str(folder / "tokenizer.json")).encode(text[: 16 * count * length]).ids
    return np.array(ids[: count * length]).reshape(count, length)


def judge(folder, text):
    manifest = json.loads((folder / "thinquant.json").read_text())
    score = manifest["perplexity"][text.stem]
    windows = windows_of(folder, text.read_text(), score)
    consumer = CONSUMERS[manifest["format"]](folder, manifest)
    found = perplexity(consumer.logits, windows)
    gap = found / score["quantized"] - 1
    report = [f"perplexity {found:.4f} against {score['quantized']:.4f} ({gap:+.3%})"]
    passed = abs(gap) <= consumer.tolerance
    if (recorded := Path(f"{folder}.safetensors")).exists():
        expected = load_file(recorded)
        error = distance(consumer.logits(expected["tokens"]), expected["logits"])
        report.append(f"logits off by {error:.1e}")
        passed &= error < 0.05
    report += [f"{label}: {note(windows)}" for label, note in consumer.notes.items()]
    print("ok  " if passed else "FAIL", folder.name, "; ".join(report), flush=True)
    return passed


if __name__ == "__main__":
    text, *folders = map(Path, sys.argv[1:])
    sys.exit(not all([judge(folder, text) for folder in folders if folder.is_dir()]))
