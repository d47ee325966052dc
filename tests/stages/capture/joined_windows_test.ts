import assert from "node:assert/strict";
import { CountingBackend } from "../../../kernels/webgpu/counting.ts";
import { runStage } from "../../../mod.ts";
import { loadBlock } from "../../../models/load_block.ts";
import { blockWeights, passBytes } from "../../../models/sizes.ts";
import { Streams } from "../../../stages/streams.ts";
import { openFolder } from "../../models/support.ts";
import { testOnWebGpu } from "../../support/backends.ts";
import { deepModel, hashesOf, intercept, quickOptions, tempFolder } from "../../support/runs.ts";
import { seededModel } from "../../support/seeded_models.ts";

testOnWebGpu("capture stores the same bytes however many windows a pass takes", async () => {
  // This model has sliding windows, and blocks that share their keys and values.
  const model = await seededModel("gemma4_text");
  const [single, joined] = await Array.fromAsync([1, 3], async (windows) => {
    using _ = intercept(Streams.prototype, "reserveJoinedPasses", () => () => windows);
    const options = await quickOptions(model, { device: "webgpu", preset: "paper", iterate: "checked", samples: 5 });
    return hashesOf(await runStage("capture", options));
  });
  assert.ok(Object.keys(single).length > 2);
  assert.deepEqual(joined, single);
}, { avoidRecompiles: true });

Deno.test("a GPU joins windows and loads the next block between passes, as far as its room goes", async () => {
  using model = await openFolder(await deepModel(3));
  const { decoder } = model;
  const tokens = { data: new Int32Array(8 * 16), shape: [8, 16] };
  const streamBytes = 4 * tokens.data.length * decoder.hidden;
  const blockBytes = 4 * blockWeights(decoder);
  /** Gives the windows of a pass, and for each block whether opening it uploaded anything. */
  const walk = async (spareBytes) => {
    await using backend = new CountingBackend();
    const room = { device: streamBytes + spareBytes, memory: 0 };
    using streams = await Streams.open(backend, model, tokens, { scratch: tempFolder() }, room);
    const windowsPerPass = streams.reserveJoinedPasses();
    const uploads = [];
    await streams.through([0, 1, 2], async (layer) => {
      const before = backend.traffic.uploadedBytes;
      const weights = await loadBlock(backend, { model, scheme: {}, weightsAhead: streams.weightsAhead }, layer);
      uploads.push(backend.traffic.uploadedBytes > before);
      return { windowsPerPass, pass: () => Promise.resolve(), [Symbol.dispose]: () => weights[Symbol.dispose]() };
    });
    return [windowsPerPass, uploads];
  };
  assert.deepEqual(await walk(Infinity), [8, [true, false, false]]);
  assert.deepEqual(await walk(blockBytes + 2.5 * passBytes(decoder, 16)), [3, [true, false, false]]);
  assert.deepEqual(await walk(blockBytes / 2), [1, [true, true, true]]);
});
