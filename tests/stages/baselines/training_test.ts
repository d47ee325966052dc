import assert from "node:assert/strict";
import { join } from "node:path";
import { InputError } from "../../../base/errors.ts";
import { readSafetensors } from "../../../formats/safetensors.ts";
import { runPipeline, runStage } from "../../../mod.ts";
import { logitsOf } from "../../../models/head.ts";
import { assertNear, relativeError } from "../../support/numbers.ts";
import {
  hashesOf,
  quickOptions,
  ran,
  recorder,
  singlePrecisionModel,
  stageOf,
  textFile,
  withNetwork,
  words,
} from "../../support/runs.ts";
import { FAMILY_MODELS, recordedLogits } from "../../support/tiny_models.ts";

const DART = { rotation: "dartquant", dartEpochs: 3, dartSample: 0.5, dartBatch: 4, dartLearningRate: 0.01 };
const SPIN = { rotation: "spinquant", spinSteps: 4, spinBatch: 2 };
const OMNI = { rotation: "none", weights: "omniquant", omniEpochs: 2 };

/** Checks that the model, with its quantizers off, gives transformers' logits, though its weights have moved. */
async function assertSameLogits(name, changes, reporter) {
  const options = await quickOptions(await singlePrecisionModel(name), { samples: 2, ...changes });
  await withNetwork(options, "model", async ({ model }, { run }) => {
    const [{ tokens, logits }] = await recordedLogits(name);
    assertNear((await logitsOf(run.backend, { model, scheme: {} }, tokens)).data, logits.data, 5e-5, name);
    const after = await model.read("blocks.1.o.weight");
    const before = await run.model.read("blocks.1.o.weight");
    assert(relativeError(after.data, before.data) > 0.1);
  }, reporter);
}

for (const method of [DART, SPIN, OMNI]) {
  const label = method.weights ?? method.rotation;

  Deno.test(`${label} leaves every family's logits unchanged, at w16 and after training with quantizers`, async () => {
    for (const name of FAMILY_MODELS) {
      // DartQuant's training does not depend on the bits.
      for (const bits of method === DART ? ["w16"] : ["w16", "a4kv4"]) {
        await assertSameLogits(name, { ...method, bits });
      }
    }
  });

  Deno.test(`${label} goes on after an interruption to the same bytes`, async () => {
    const stage = method === OMNI ? "gptq" : "solve";
    const advances = { dartquant: 15, spinquant: 2, omniquant: 22 }[label];
    const whole = await runStage(stage, await quickOptions("gpt2", method));
    const options = await quickOptions("gpt2", method);
    for (const [label, count] of method === DART ? [["capture", 8], [stage, advances]] : [[stage, advances]]) {
      let seen = 0;
      const reporter = recorder((name) => assert(name !== label || ++seen < count, "interrupted"));
      await assert.rejects(runStage(stage, options, { reporter }), /interrupted/);
    }
    const reporter = recorder();
    assert.deepEqual(hashesOf(await runStage(stage, options, { reporter })), hashesOf(whole));
    const [{ done, total }] = reporter.started.filter(({ label }) => label === stage);
    assert(0 < done && done < total);
  });
}

Deno.test("OmniQuant works after a rotation or a balance, and says what a model cannot absorb", async () => {
  const reporter = recorder();
  await assertSameLogits("gpt2", { ...OMNI, rotation: "quarot" });
  await assertSameLogits("qwen3", { ...OMNI, rotation: "quarot" }, reporter);
  assert.match(reporter.notes.join(), /no scale for key, since the model normalizes queries and keys/);
  await assertSameLogits("llama3", { ...OMNI, rotation: "quarot", balance: "online" }, reporter);
  assert.match(reporter.notes.join(), /no scale for qkv, since a run-time transform/);
});

Deno.test("DartQuant lowers each Whip loss, stores only its sample, and keeps it for another schedule", async () => {
  const options = await quickOptions("llama3", DART);
  const result = await runStage("complete", options);
  const { losses } = stageOf(result, "solve").summary;
  assert.deepEqual(Object.keys(losses), ["r1", "r2.0", "r2.1"]);
  for (const trace of Object.values(losses)) assert(trace[2] < trace[0]);
  const { bytes, summary: { vectors } } = stageOf(result, "capture");
  assert.deepEqual(vectors, { r1: 12 * 32, r2: 2 * 6 * 16 * 4 });
  assertNear([bytes], [2 * (vectors.r1 * 48 + vectors.r2 * 16)], 0.02);
  assert.deepEqual(ran(await runStage("solve", { ...options, dartEpochs: 1 })), ["solve"]);
  assert.deepEqual(ran(await runStage("complete", { ...options, bits: "w8a8", spinSteps: 1 })), []);
});

Deno.test("SpinQuant's first loss is QuaRot's, and the weights' bits do not repeat its training", async () => {
  const calibration = textFile("one", words("one", 170));
  const oneWindow = { calibration, eval: [calibration], samples: 1, seqLen: 128, evalWindows: 1 };
  const seen = await quickOptions("gpt2", { ...SPIN, ...oneWindow, spinSteps: 2, bits: "a4kv4" });
  const quarot = await runPipeline({ ...seen, rotation: "quarot" });
  const spin = await runStage("complete", seen);
  const { losses } = stageOf(spin, "solve").summary;
  assertNear([losses[0]], [Math.log(quarot.perplexity.one.quantized)], 2e-3);
  assert(losses.length === 2 && losses[1] !== losses[0]);
  assert.deepEqual(ran(await runStage("complete", { ...seen, bits: "w3a4kv4", dartEpochs: 1 })), []);
});

Deno.test("--learn leaves the other rotations as QuaRot has them", async () => {
  for (const [method, learn, learned] of [[DART, "r2", ["r2.0", "r2.1"]], [DART, "r1", ["r1"]], [SPIN, "r1", ["r1"]]]) {
    const { path } = stageOf(await runStage("complete", await quickOptions("gpt2", { ...method, learn })), "complete");
    const names = Object.keys(await readSafetensors(join(path, "rotations.safetensors")));
    assert.deepEqual(names.filter((name) => name.endsWith(".turn")).sort(), learned.map((name) => `${name}.turn`));
  }
});

Deno.test("SpinQuant warns that it has nothing to learn from when only weights are quantized", async () => {
  const reporter = recorder();
  const result = await runStage("complete", await quickOptions("gpt2", { ...SPIN, bits: "w4" }), { reporter });
  assert.match(reporter.warnings.join(), /stay Hadamard matrices/);
  assert.equal(stageOf(result, "complete").summary.learned, 0);
});

Deno.test("OmniQuant lowers each block's error, and follows the dense model better than plain rounding", async () => {
  const options = await quickOptions("llama3", { ...OMNI, omniEpochs: 8, bits: "w4a4", evalWindows: 8 });
  await withNetwork(options, "model", async (network) => {
    for (const layer of [0, 1]) {
      const { data } = await network.model.read(`learned.${layer}.losses`);
      assert(data.length === 8 && data[7] < data[0]);
    }
  });
  const omni = await runPipeline(options);
  const plain = await runPipeline({ ...options, weights: "rtn" });
  assert.deepEqual(ran(omni), ["eval"]);
  assert(omni.perplexity.held.kl < plain.perplexity.held.kl);
});

Deno.test("a learning rate that makes training diverge is named", async () => {
  for (
    const [method, option, flag] of [[DART, "dartLearningRate", /--dart-l/], [OMNI, "omniLearningRate", /--omni-l/]]
  ) {
    const run = runStage("gptq", await quickOptions("gpt2", { ...method, [option]: 1e30 }));
    await assert.rejects(run, (error) => error instanceof InputError && flag.test(error.message));
  }
});
