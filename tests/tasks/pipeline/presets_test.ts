/** Every family goes through every kind of preset, with that preset's own defaults, to a result or an early refusal. */
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { InputError, runPipeline } from "../../../mod.ts";
import { FAMILIES } from "../../../models/families/registry.ts";
import { recorder, tempFolder, textFile, words } from "../../support/runs.ts";
import { presetsWithAdvice } from "../../support/preset_loops.ts";
import { resizedModel, SEEDED_MODELS, seededModel } from "../../support/seeded_models.ts";
import { tinyModel } from "../../support/tiny_models.ts";
import { wideModel } from "../export/support.ts";

/** These presets calibrate on a text, for which a short file stands in. */
const TEXT_PRESETS = ["default", "paper", "best", "folded", "portable"];
/** These calibrate on text that the model writes. The GGUF presets differ only in their types, so one stands for all. */
const SERVED_PRESETS = ["q4_k_m", "nvfp4", "mxfp4", "fp8", "w4a4"];

const SMALL = { samples: 2, seqLen: 8, evalWindows: 1, directions: 16, device: "cpu", threads: 1 };
const calibration = textFile("seen", words("seen", 100));
const held = textFile("held", words("held", 100));

/** Widths that the served formats' blocks of 32 divide. */
const NARROW = { hidden_size: 32, intermediate_size: 32, num_attention_heads: 2, num_key_value_heads: 1, head_dim: 16 };
const ONE_BLOCK = { ...NARROW, num_hidden_layers: 1 };

/** Writes a tiny model of each family, by `model_type`. The seeded ones keep all their blocks, which differ in kind. */
const MODELS = {
  ...Object.fromEntries(SEEDED_MODELS.map((name) => [name, () => resizedModel(name, NARROW)])),
  gemma4_text: () => resizedModel("gemma4_text", { ...NARROW, hidden_size_per_layer_input: 32 }),
  gpt2: () => wideModel("gpt2", { n_embd: 32, n_inner: 32, n_layer: 1 }),
  llama: () => wideModel("llama3", ONE_BLOCK),
  mistral: () => wideModel("mistral", ONE_BLOCK),
  qwen2: () => wideModel("qwen2", { ...ONE_BLOCK, layer_types: null }),
  qwen3: () => wideModel("qwen3", { ...ONE_BLOCK, layer_types: null }),
  phi3: () => wideModel("phi3", { ...ONE_BLOCK, rope_parameters: { rope_type: "default", rope_theta: 1e4 } }),
};

function optionsFor(model, preset, store = join(tempFolder(), "store")) {
  const options = { ...SMALL, model, preset, eval: [held], store };
  return TEXT_PRESETS.includes(preset) ? { ...options, calibration } : options;
}

async function assertFiniteResult(options) {
  const { dense, quantized, kl } = (await runPipeline(options)).perplexity.held;
  assert([dense, quantized, kl].every(Number.isFinite) && kl > 0, `perplexities ${dense} and ${quantized}, KL ${kl}`);
}

for (const [index, { type }] of FAMILIES.entries()) {
  Deno.test(`${type} gives a finite result under every kind of preset that the advice does not run`, async ({ step }) => {
    assert(type in MODELS, `The family ${type} has no tiny model. Add one to tests/oracle/seeded_checkpoints.py.`);
    const model = await MODELS[type]();
    // In one store, the presets share the dense scores, and the served ones all work before their rounding.
    const store = join(tempFolder(), "store");
    for (const preset of [...TEXT_PRESETS, ...SERVED_PRESETS]) {
      if (presetsWithAdvice(index).includes(preset)) continue;
      await step(preset, () => assertFiniteResult(optionsFor(model, preset, store)));
    }
  });
}

Deno.test("a preset whose blocks do not divide a model's widths is refused before any work", async () => {
  const cases = [
    [await tinyModel("gpt2"), ["q4_k_m", "nvfp4", "mxfp4"]],
    // Only its per-layer inputs are too narrow.
    [await seededModel("gemma4_text"), ["q4_k_m"]],
  ];
  for (const [model, presets] of cases) {
    for (const preset of presets) {
      const options = optionsFor(model, preset);
      const reporter = recorder();
      await assert.rejects(runPipeline(options, { reporter }), InputError, `${model} with ${preset}`);
      assert.deepEqual(reporter.started, []);
      assert(!existsSync(join(options.store, "artifacts")), `The refusal of ${preset} has written to the store.`);
    }
  }
});
