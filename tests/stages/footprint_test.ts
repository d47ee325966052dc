/** Where hidden states go under a budget, and that no result depends on it. */
import assert from "node:assert/strict";
import { silent } from "../../base/reporter.ts";
import { roomFor } from "../../stages/footprint.ts";
import { execute } from "../../tasks/pipeline/pipeline.ts";
import { prepare } from "../../tasks/pipeline/prepare.ts";
import { describeResult } from "../../tasks/pipeline/result.ts";
import { runSteps } from "../../workflow/graph.ts";
import { spy } from "../kernels/webgpu_support.ts";
import { testOnBackends } from "../support/backends.ts";
import { hashesOf, quickOptions } from "../support/runs.ts";

const WINDOW = 4 * 32 * 56;

/** Runs with room for so many windows' streams in each place, whatever the stage. */
async function runWith(options, room) {
  await using prepared = await prepare(await quickOptions("qwen2", options), "gptq", silent);
  const { run, run: { budget, backend }, store, steps } = prepared;
  for (const step of room ? steps : []) {
    const { build } = step;
    step.build = (...args) => {
      const places = backend.capabilities.separateMemory
        ? { deviceMemory: "device", memory: "memory" }
        : { memory: "device" };
      for (const [name, place] of Object.entries(places)) {
        // Room grows in proportion to what the stage leaves of a budget.
        const at = (bytes) => roomFor(step.stage, { ...run, budget: { ...budget, [name]: bytes } })[place];
        const slope = (at(2 ** 41) - at(2 ** 40)) / 2 ** 40;
        budget[name] = 2 ** 40 - (at(2 ** 40) - (room[place] + 0.5) * WINDOW) / slope;
      }
      return build(...args);
    };
  }
  // For each batch of activations, a GPU is told which rows the random shortlist keeps. More passes have more batches.
  let originBytes = 0;
  using _ = backend.updateSlots && spy(backend, "updateSlots", (_, { listSize }) => originBytes += 8 * listSize);
  const artifacts = room ? await runSteps(store, steps, () => false) : await execute(prepared);
  const traffic = backend.traffic && { ...backend.traffic, uploadedBytes: backend.traffic.uploadedBytes - originBytes };
  return { hashes: hashesOf(await describeResult(prepared, artifacts)), ...traffic, ...budget };
}

for (const preset of ["paper", "best"]) {
  testOnBackends(`${preset} gives the same bytes on the device, in memory and on disk`, async ({ name: device }) => {
    const options = { device, preset };
    const [ample, mixed] = [await runWith(options), await runWith(options, { device: 2, memory: 2 })];
    assert.deepEqual([ample.spooledBytes, mixed.hashes], [0, ample.hashes]);
    assert(mixed.spooledBytes > 10 * WINDOW);
    if (device === "cpu") return;
    // With room for the streams alone, inputs are computed again and nothing more is moved.
    // In best, both the quantized and the dense model have the text's six windows and one of first tokens.
    const streams = preset === "best" ? 14 : 12;
    const tight = await runWith(options, { device: streams, memory: 0 });
    assert.deepEqual([tight.hashes, tight.spooledBytes], [ample.hashes, 0]);
    assert.equal(tight.downloadedBytes, ample.downloadedBytes);
    assert.equal(tight.uploadedBytes, ample.uploadedBytes);
    const hosted = await runWith(options, { device: 0, memory: streams });
    assert.deepEqual([hosted.spooledBytes, hosted.hashes], [0, ample.hashes]);
    assert(hosted.downloadedBytes > ample.downloadedBytes + 10 * WINDOW);
  }, { avoidRecompiles: true });
}
