import assert from "node:assert/strict";
import { silent } from "../../../base/reporter.ts";
import { openBackend } from "../../../kernels/device.ts";
import { logitsOf } from "../../../models/head.ts";
import { openFolded } from "../../../stages/fold/artifact.ts";
import { execute } from "../../../tasks/pipeline/pipeline.ts";
import { prepare } from "../../../tasks/pipeline/prepare.ts";
import { describeResult } from "../../../tasks/pipeline/result.ts";
import { assertClose } from "../../models/support.ts";
import { quickOptions } from "../../support/runs.ts";
import { recordedWords, SEEDED_MODELS, SEEDED_TOKENS, seededLogits, seededModel } from "../../support/seeded_models.ts";

/** Runs the pipeline, and checks that the folded model gives transformers' logits. The runs share their compiled graphs. */
async function run(backend, name, options, target = "eval") {
  await using prepared = await prepare(options, target, silent);
  prepared.run.backend = backend;
  const artifacts = await execute(prepared);
  using model = await openFolded(artifacts.get(prepared.stages.fold));
  const logits = await logitsOf(backend, { model, scheme: {} }, SEEDED_TOKENS);
  assertClose(recordedWords(logits), seededLogits(name), 1e-4, `${name} with ${options.preset}`);
  return await describeResult(prepared, artifacts);
}

const optionsFor = async (name, changes) =>
  await quickOptions(await seededModel(name), { samples: 4, evalWindows: 1, ...changes });

Deno.test("each seeded model keeps its logits through every fold, and each family runs at W4A4KV4", async ({ step }) => {
  await using backend = await openBackend("cpu");
  for (const name of SEEDED_MODELS) {
    await step(name, async () => {
      const options = await optionsFor(name);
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
});
