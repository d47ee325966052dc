"""Counts the numbers that transformers builds for each config in tests/fixtures/models/published_hybrids.json.

    python tests/oracle/published_hybrids.py

Those configs have the keys of the published models that decide their shapes, as the publishers spell them.
"""

import json
from pathlib import Path

import torch
from transformers import AutoConfig, AutoModelForCausalLM

FIXTURE = Path(__file__).parent.parent / "fixtures" / "models" / "published_hybrids.json"

models = json.loads(FIXTURE.read_text())
for entry in models.values():
    with torch.device("meta"):
        model = AutoModelForCausalLM.from_config(AutoConfig.for_model(**entry["config"]))
    tensors = model.state_dict()
    if model.config.tie_word_embeddings:
        del tensors["lm_head.weight"]
    entry["numbers"] = sum(tensor.numel() for tensor in tensors.values())
FIXTURE.write_text(json.dumps(models) + "\n")
