import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { RunError, runPipeline, runStage } from "../../../mod.ts";
import { execute } from "../../../tasks/pipeline/pipeline.ts";
import { prepare } from "../../../tasks/pipeline/prepare.ts";
import { summarize } from "../../../tasks/pipeline/summary.ts";
import { assertRefused, withTensors } from "../../models/support.ts";
import { quickOptions, recorder, textFile, words } from "../../support/runs.ts";

/** The tiny Llama with biases, with `change(value, index)` applied to the named tensors. */
function changedModel(changes) {
  return withTensors("llama-biased", (tensors) => {
    for (const [name, change] of Object.entries(changes)) tensors[name].data.set(tensors[name].data.map(change));
  });
}

async function warningsOf(options) {
  const reporter = recorder();
  const { perplexity: { held } } = await runPipeline(options, { reporter });
  assert(Number.isFinite(held.quantized) && held.kl < 1, JSON.stringify(held));
  return reporter.warnings.join("\n");
}

Deno.test("case: an activation that overflows stops capture, gptq and eval at its block, by name", async () => {
  const huge = (value) => value * 1e25;
  const model = await changedModel({
    "model.layers.1.mlp.up_proj.weight": huge,
    "model.layers.1.mlp.gate_proj.weight": huge,
  });
  const cases = [
    ["capture", {}, "down.output"],
    ["gptq", { rotation: "quarot" }, "\\S+"],
    ["gptq", { rotation: "none", weights: "gptaq" }, "\\S+"],
    ["eval", { rotation: "none", bits: "w16" }, "output"],
  ];
  for (const [stage, changes, place] of cases) {
    const message = new RegExp(`activations at blocks.1.${place} hold NaN or infinity`);
    await assertRefused(runStage(stage, await quickOptions(model, changes)), message);
  }
});

Deno.test("case: a NaN in the last block's weights stops a run before its first stage", async () => {
  const model = await changedModel({ "model.layers.1.mlp.down_proj.weight": (value, i) => (i === 50 ? NaN : value) });
  const reporter = recorder();
  await assertRefused(runPipeline(await quickOptions(model), { reporter }), /layers\.1\.mlp\.down_proj\.weight/);
  assert(!reporter.started.some(({ label }) => label === "capture"));
});

Deno.test("case: one repeated token at --damping 0 raises the damping, says so and goes on", async () => {
  const calibration = textFile("same", "7".repeat(400));
  for (const changes of [{ weights: "gptq" }, { weights: "gptaq", rotation: "quarot" }]) {
    const warnings = await warningsOf(await quickOptions("llama-biased", { calibration, damping: 0, ...changes }));
    assert.match(warnings, /Hessian of blocks\.0\.qkv is singular.*damping raised to/);
  }
});

Deno.test("case: a dead channel is reported, and the run goes on", async () => {
  const model = await changedModel({ "model.layers.1.input_layernorm.weight": (gain, i) => (i < 2 ? 0 : gain) });
  for (const damping of [0, 0.01]) {
    const warnings = await warningsOf(await quickOptions(model, { rotation: "none", bits: "w4", damping }));
    assert.match(warnings, /^The Hessian of blocks\.1\.qkv is singular \(2 dead channels\)/m);
    assert.doesNotMatch(warnings, /blocks\.0/);
  }
});

Deno.test("case: too little text is refused with both counts, and exactly one window is enough for one", async () => {
  // The tiny tokenizer merges no digits.
  const [calibration, held] = [textFile("seen", "0123456789".repeat(3)), textFile("held", "97531".repeat(6))];
  const options = await quickOptions("gpt2", { calibration, eval: [held], seqLen: 30, samples: 1, evalWindows: null });
  await assertRefused(runPipeline({ ...options, samples: 2 }), /"seen".* 60 tokens are needed, and 30 were found/);
  await assertRefused(runPipeline({ ...options, evalWindows: 3 }), /"held".* 90 tokens are needed, and 30 were found/);
  await assertRefused(runPipeline({ ...options, seqLen: 31 }), /31 tokens are needed, and 30 were found/);
  assert(!existsSync(options.store));
  assert.equal((await runPipeline(options)).perplexity.held.windows, 1);
});

Deno.test("case: scoring on calibration's text is warned about, whatever the file's name or start", async () => {
  const warns = async (changes) => {
    const reporter = recorder();
    await using _ = await prepare(await quickOptions("gpt2", { evalWindows: 8, ...changes }), "eval", reporter);
    return reporter.warnings.some((warning) => /scored on text that calibration also sees/.test(warning));
  };
  const copy = [textFile("copy", words("seen"))];
  assert(await warns({ eval: copy }));
  assert(await warns({ eval: copy, samples: 1 }));
  assert(await warns({ eval: [textFile("later", words("preface", 45) + words("seen"))] }));
  assert(!await warns({}));
  // Short windows of two texts are often equal by chance.
  assert(!await warns({ seqLen: 2, samples: 1000, evalWindows: 1000 }));
  assert(!await warns({ eval: copy, rotation: "quarot", weights: "rtn" }));
});

Deno.test("case: when rotation makes weight-only quantization worse, the result shows it", async () => {
  // Weights that lie on a 4-bit grid round without loss, until they are rotated.
  const model = await withTensors("llama-biased", (tensors) => {
    for (const [name, { data, shape }] of Object.entries(tensors)) {
      const onGrid = (value, i) => (i % shape[1] === 0 ? 7 : Math.max(-7, Math.min(7, Math.round(16 * value)))) / 16;
      if (name.endsWith("proj.weight")) data.set(data.map(onGrid));
    }
  });
  const options = await quickOptions(model, { rotation: "quarot", bits: "w4", weights: "rtn" });
  const [plain, rotated] = [await runPipeline({ ...options, rotation: "none" }), await runPipeline(options)];
  assert.equal(plain.perplexity.held.quantized, plain.perplexity.held.dense);
  const { dense, quantized, kl } = rotated.perplexity.held;
  assert(plain.perplexity.held.kl < 1e-6 && kl > 0.005 && quantized !== dense, `${kl}`);
  assert.match(summarize(rotated), new RegExp(`held +${dense.toFixed(2)} +${quantized.toFixed(2)} +${kl.toFixed(3)}`));
});

Deno.test("a run that the disk cannot hold stops before its first stage", async () => {
  const reporter = recorder();
  await using prepared = await prepare(await quickOptions("gpt2"), "eval", reporter);
  // The hidden states of so many windows would take petabytes.
  prepared.run.recipe.calibrationWindows = 1e12;
  await assert.rejects(
    execute(prepared),
    (error) => error instanceof RunError && /needs about \d+ TiB of disk.*has room for .*--store/.test(error.message),
  );
  assert.deepEqual([reporter.started, await prepared.store.list()], [[], []]);
});

Deno.test("case: with few tokens for a site's width, --tuning grouped damps more than it is asked to", async () => {
  const klAt = async (tuning, damping) => {
    const changes = { rotation: "none", bits: "w4", weights: "refit", samples: 2, tuning, damping };
    return (await runPipeline(await quickOptions("llama-biased", changes))).perplexity.held.kl;
  };
  const least = await klAt("grouped", 0.01);
  assert.equal(await klAt("grouped", 0.5), least);
  assert.notEqual(await klAt("grouped", 100), least);
  assert.notEqual(await klAt("broad", 0.5), await klAt("broad", 0.01));
});
