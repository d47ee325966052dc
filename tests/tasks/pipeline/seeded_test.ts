import assert from "node:assert/strict";
import { silent } from "../../../base/reporter.ts";
import { openBackend } from "../../../kernels/device.ts";
import { logitsOf } from "../../../models/head.ts";
import { openFolded } from "../../../stages/fold/artifact.ts";
import { execute, runPipeline } from "../../../tasks/pipeline/pipeline.ts";
import { prepare } from "../../../tasks/pipeline/prepare.ts";
import { describeResult } from "../../../tasks/pipeline/result.ts";
import { summarize } from "../../../tasks/pipeline/summary.ts";
import { assertClose, assertRefused } from "../../models/support.ts";
import { testOnWebGpu } from "../../support/backends.ts";
import { hashesOf, quickOptions, recorder } from "../../support/runs.ts";
import {
  recordedLogits,
  SEEDED_MODELS,
  SEEDED_TOKENS,
  seededLogits,
  seededModel,
} from "../../support/seeded_models.ts";

/**
 * Runs the pipeline, and checks that the folded model gives transformers' logits. The runs share their compiled graphs.
 */
async function run(backend, name, options, target = "eval") {
  await using prepared = await prepare(options, target, silent);
  prepared.run.backend = backend;
  const artifacts = await execute(prepared);
  using model = await openFolded(artifacts.get(prepared.stages.fold));
  const logits = await logitsOf(backend, { model, scheme: {} }, SEEDED_TOKENS);
  assertClose(recordedLogits(logits), seededLogits(name), 1e-4, `${name} with ${options.preset}`);
  return await describeResult(prepared, artifacts);
}

const optionsFor = async (name, changes) =>
  await quickOptions(await seededModel(name), { samples: 4, evalWindows: 1, ...changes });

for (const name of SEEDED_MODELS) {
  Deno.test(`${name} keeps its logits through every fold`, async () => {
    await using backend = await openBackend("cpu");
    const options = await optionsFor(name);
    await run(backend, name, { ...options, preset: "q4_k_m", bits: "w16" }, "fold");
    if (name.includes("-") && name !== "gemma4-experts") {
      for (const preset of ["folded", "best"]) {
        await run(backend, name, { ...options, preset, rotation: "quarot" }, "fold");
      }
      return;
    }
    for (const preset of ["default", "best"]) {
      const { kl, noise } = (await run(backend, name, { ...options, preset })).perplexity.held;
      // Four bits leave about 20 dB at every site. A wrong scale or transform leaves 0 dB or less.
      const ratios = noise.flatMap((block) => Object.values(block).flatMap(Object.values));
      assert(ratios.length >= 16 && ratios.every((ratio) => 6 < ratio && ratio < 35), `${preset}: ${ratios}`);
      assert(0.0001 < kl && kl < 2, `${preset}: ${kl}`);
    }
  });
}

Deno.test("the result names what does not fold, counts what stands in for it, and says how many experts lacked tokens", async () => {
  await using backend = await openBackend("cpu");
  const gemma = await optionsFor("gemma3_text", { rotation: "quarot" });
  const [turned, plain] = [
    await run(backend, "gemma3_text", gemma, "fold"),
    await run(backend, "gemma3_text", { ...gemma, online: "r4" }, "fold"),
  ];
  assert.match(summarize(turned), /R1 does not fold .* it rotates each branch's input at inference/);
  assert.match(summarize(plain), /R1 does not fold .* --online r4 leaves it out/);
  assert.deepEqual([turned.cost.transforms.qkv, plain.cost.transforms.qkv], [["diagonal", "Hadamard"], undefined]);
  assert(turned.cost.extraMultiplications > plain.cost.extraMultiplications);

  const name = "qwen3_5_moe_text";
  const summary = summarize(
    await run(backend, name, await optionsFor(name, { rotation: "quarot", samples: 1 }), "gptq"),
  );
  assert.match(summary, /R2 does not fold past a gate before o, in 1 of 2 blocks/);
  assert.match(summary, /8 of 8 experts got too few tokens/);
});

Deno.test("a stage that stops between blocks goes on with all that travels beside the stream", async () => {
  const options = await optionsFor("gemma4_text", { preset: "portable", samples: 2 });
  const unbroken = await runPipeline({ ...options, store: `${options.store}-unbroken` });
  let steps = 0;
  const stopping = recorder((label) => assert(label !== "gptq" || ++steps < 25, "stopped"));
  await assert.rejects(runPipeline(options, { reporter: stopping }), /stopped/);
  const reporter = recorder();
  assert.deepEqual(hashesOf(await runPipeline(options, { reporter })), hashesOf(unbroken));
  assert.equal(reporter.started.find(({ label }) => label === "gptq").done, 20);
});

Deno.test("the folded balance moves an outlier out of the output of Mamba-2, into its output projection", async () => {
  const folder = await seededModel("nemotron_h", ({ tensors }) => {
    tensors["backbone.layers.0.mixer.norm.weight"].data[5] = 100;
  });
  const options = await quickOptions(folder, { samples: 4, preset: "folded", rotation: "none", online: "none" });
  await using prepared = await prepare(options, "fold", silent);
  using model = await openFolded((await execute(prepared)).get(prepared.stages.fold));
  const { data: gains } = await model.read("blocks.0.mamba.gain");
  const median = gains.toSorted()[gains.length / 2];
  assert(gains[5] < 20 * median, `The gain is ${gains[5]}, and the median ${median}`);
});

Deno.test("a site that reads the stream as it is, with no norm or transform, is calibrated", async () => {
  const { perplexity } = await runPipeline(await optionsFor("olmo2", { preset: "portable" }));
  assert(perplexity.held.kl < 0.2);
});

Deno.test("a trained baseline is refused for blocks that it is not written for", async () => {
  const cases = [
    ["mixtral", { rotation: "spinquant" }, /--rotation spinquant is not written for experts/],
    ["qwen3_5_text", { rotation: "dartquant" }, /--rotation dartquant is not written for linear attention/],
    ["olmo2", { weights: "omniquant" }, /--weights omniquant is not written for norms after branches/],
  ];
  for (const [name, flags, message] of cases) await assertRefused(runPipeline(await optionsFor(name, flags)), message);
});

testOnWebGpu("experts and a delta net are rounded as on the CPU", async (backend) => {
  await using cpu = await openBackend("cpu");
  const [here, there] = await Array.fromAsync([backend, cpu], async (device) => {
    const options = await optionsFor("qwen3_5_moe_text", { rotation: "quarot", bits: "w4", samples: 3 });
    return (await run(device, "qwen3_5_moe_text", options)).perplexity.held.kl;
  });
  assert(Math.abs(Math.log(here / there)) < 0.2, `${here} and ${there}`);
}, { avoidRecompiles: true });
