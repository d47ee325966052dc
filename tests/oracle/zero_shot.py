"""Compares the zero-shot tasks with lm-evaluation-harness, or records its results for the tests.

    python tests/oracle/zero_shot.py compare FOLDER [--model ID] [--limit N] [--batch-size N]
    python tests/oracle/zero_shot.py record && deno fmt tests/fixtures/tasks

FOLDER holds NAME.jsonl for each task. The harness runs its own task definitions, pointed at those files.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import lm_eval
from lm_eval.api.task import ConfigurableTask
from lm_eval.models.huggingface import HFLM
from lm_eval.tasks._yaml_loader import load_yaml
from pyarrow import parquet
from pyarrow.json import read_json

ROOT = Path(__file__).resolve().parents[2]
FIXTURES = ROOT / "tests" / "fixtures"
DEFINITIONS = {
    "piqa": "piqa/piqa.yaml",
    "arc_easy": "arc/arc_easy.yaml",
    "arc_challenge": "arc/arc_challenge.yaml",
    "hellaswag": "hellaswag/hellaswag.yaml",
    "winogrande": "winogrande/default.yaml",
    "rte": "glue/rte/default.yaml",
    "openbookqa": "openbookqa/openbookqa.yaml",
    "boolq": "super_glue/boolq/default.yaml",
    "social_iqa": "siqa/siqa.yaml",
}
# Learned positions; a sliding window in one layer of two; LongRoPE with a window.
TINY_MODELS = ["gpt2", "qwen2", "phi3"]
TOLERANCE = 1e-3


class TimedModel(HFLM):
    """Times tokenizing and scoring, without the harness's loading and bookkeeping."""

    seconds = cpu_seconds = 0.0

    def loglikelihood(self, requests, **options):
        start, cpu_start = time.perf_counter(), time.process_time()
        results = super().loglikelihood(requests, **options)
        self.seconds, self.cpu_seconds = time.perf_counter() - start, time.process_time() - cpu_start
        return results


def harness(model, name, folder, limit=None):
    """A task's scores, and the log-likelihood of each option of each item."""
    config = load_yaml(Path(lm_eval.__file__).parent / "tasks" / DEFINITIONS[name])
    with tempfile.TemporaryDirectory() as cache:
        source = {"data_files": {"test": str(folder / f"{name}.jsonl")}, "cache_dir": cache}
        config.update(dataset_path="json", dataset_name=None, dataset_kwargs=source, num_fewshot=0)
        config.update(training_split=None, validation_split=None, test_split="test")
        found = lm_eval.evaluate(model, {name: ConfigurableTask(config=config)}, limit=limit, log_samples=True)
    scores = {key.removesuffix(",none"): value for key, value in found["results"][name].items() if key.startswith("acc")}
    samples = sorted(found["samples"][name], key=lambda sample: sample["doc_id"])
    return scores, [[likelihood for likelihood, _ in sample["filtered_resps"]] for sample in samples]


def thinquant(model, name, folder, limit):
    """The same from thinquant, with the seconds that it took to read, tokenize and score."""
    script = ROOT / "tests" / "oracle" / "zero_shot.ts"
    command = ["deno", "run", "-q", "-A", script, model, f"{name}={folder / name}.jsonl", str(limit)]
    return json.loads(subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout)


def compare(arguments):
    folder = arguments.folder.resolve()
    model = TimedModel(arguments.model, dtype="float32", device="cpu", batch_size=arguments.batch_size)
    print("task items acc acc_norm same_scores largest_difference thinquant_s harness_s thinquant_cpu_s harness_cpu_s")
    agree, totals = True, [0.0] * 4
    for name in DEFINITIONS:
        scores, expected = harness(model, name, folder, arguments.limit)
        ours = thinquant(arguments.model, name, folder, arguments.limit)
        pairs = zip(ours["likelihoods"], expected, strict=True)
        gap = max(abs(a - b) for left, right in pairs for a, b in zip(left, right, strict=True))
        same = all(abs(ours["score"][key] - value) < 1e-9 for key, value in scores.items())
        agree = agree and same and gap <= TOLERANCE
        seconds = [ours["seconds"], model.seconds, ours["cpuSeconds"], model.cpu_seconds]
        totals = [total + part for total, part in zip(totals, seconds)]
        times = " ".join(f"{part:.1f}" for part in seconds)
        print(name, len(expected), scores["acc"], scores.get("acc_norm", "-"), same, f"{gap:.1e}", times, flush=True)
    print("total", *(f"{total:.1f}" for total in totals))
    sys.exit(0 if agree else "thinquant and the harness disagree")


def record(_):
    recorded = {}
    for tiny in TINY_MODELS:
        with tempfile.TemporaryDirectory() as folder:
            shutil.copytree(FIXTURES / "models" / tiny, folder, dirs_exist_ok=True)
            for file in ["tokenizer.json", "tokenizer_config.json"]:
                shutil.copy(FIXTURES / "models" / file, folder)
            # One sequence at a time: in a batch, the longest would choose LongRoPE's frequencies for all.
            model = HFLM(folder, dtype="float32", device="cpu", batch_size=1)
            for name in DEFINITIONS:
                scores, likelihoods = harness(model, name, FIXTURES / "tasks")
                rounded = [[round(value, 5) for value in item] for item in likelihoods]
                recorded.setdefault(tiny, {})[name] = {"scores": scores, "likelihoods": rounded}
    (FIXTURES / "tasks" / "recorded.json").write_text(json.dumps(recorded) + "\n")
    # The hub's layout, with its lists inside a struct.
    parquet.write_table(read_json(FIXTURES / "tasks" / "arc_easy.jsonl"), FIXTURES / "tasks" / "arc_easy.parquet")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    verbs = parser.add_subparsers(required=True)
    verbs.add_parser("record").set_defaults(run=record)
    comparing = verbs.add_parser("compare")
    comparing.set_defaults(run=compare)
    comparing.add_argument("folder", type=Path)
    comparing.add_argument("--model", default="distilbert/distilgpt2")
    comparing.add_argument("--limit", type=int, default=200)
    comparing.add_argument("--batch-size", type=int, default=8)
    parsed = parser.parse_args()
    parsed.run(parsed)
