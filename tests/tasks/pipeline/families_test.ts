import assert from "node:assert/strict";
import { silent } from "../../../base/reporter.ts";
import { createCpuBackend } from "../../../kernels/cpu/backend.ts";
import { logitsOf } from "../../../models/head.ts";
import { openFolded } from "../../../stages/fold/artifact.ts";
import { execute } from "../../../tasks/pipeline/pipeline.ts";
import { prepare } from "../../../tasks/pipeline/prepare.ts";
import { describeResult } from "../../../tasks/pipeline/result.ts";
import { assertNear } from "../../support/numbers.ts";
import { quickOptions, singlePrecisionModel } from "../../support/runs.ts";
import { recordedLogits, TINY_MODELS } from "../../support/tiny_models.ts";

/** Compiling graphs is most of a tiny run, so the runs share a back end. */
async function prepareOn(backend, options, target) {
  const prepared = await prepare(options, target, silent);
  prepared.run.backend = backend;
  return prepared;
}

async function check(backend, name) {
  const options = await quickOptions(await singlePrecisionModel(name), { samples: 4, evalWindows: 1 });
  const sequences = await recordedLogits(name);
  for (const rotation of ["quarot", "thinquant"]) {
    for (const online of ["r3,r4", "r4", "none"]) {
      await using prepared = await prepareOn(backend, { ...options, rotation, online }, "fold");
      using model = await openFolded((await execute(prepared)).get(prepared.stages.fold));
      assert.equal(model.shapes.has("blocks.1.online.key.core"), online.includes("r3"));
      assert.equal(model.shapes.has("blocks.1.online.down.core"), online.includes("r4"));
      for (const { tokens, logits } of sequences) {
        const found = await logitsOf(backend, { model, scheme: {} }, tokens);
        assertNear(found.data, logits.data, 3e-5, `${rotation} with ${online}`);
      }
    }
  }
  for (const weights of ["rtn", "gptq", "gptaq"]) {
    await using prepared = await prepareOn(backend, { ...options, weights }, "eval");
    const { dense, quantized, kl, noise } = (await describeResult(prepared, await execute(prepared))).perplexity.held;
    // Four bits leave about 20 dB at every site. A wrong scale or transform leaves 0 dB or less.
    const ratios = noise.flatMap((block) => Object.values(block).flatMap(Object.values));
    assert(ratios.length >= 24 && ratios.every((ratio) => 12 < ratio && ratio < 30), `${weights}: ${ratios}`);
    assert(0.001 < kl && kl < 0.6 && Math.abs(Math.log(quantized / dense)) < 0.5, `${weights}: ${kl}, ${quantized}`);
  }
}

Deno.test("every tiny model gives transformers' logits after every rotation, and runs at W4A4KV4", async ({ step }) => {
  await using backend = createCpuBackend();
  for (const name of TINY_MODELS) await step(name, () => check(backend, name));
});
