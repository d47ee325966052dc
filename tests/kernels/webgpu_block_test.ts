import assert from "node:assert/strict";
import { toF32 } from "../../base/array.ts";
import type { Backend } from "../../kernels/backend.ts";
import { createCpuBackend } from "../../kernels/cpu/backend.ts";
import { type Model, sitesOf } from "../../models/decoder.ts";
import { BlockPass } from "../../models/forward.ts";
import { IntegerGrid } from "../../models/grids/integer.ts";
import { loadBlock } from "../../models/load_block.ts";
import type { QuantizedBlock } from "../../models/network.ts";
import { loadPositions } from "../../models/positions.ts";
import { hadamardCore } from "../../models/rotations/hadamard.ts";
import { linearsOf } from "../../models/sites.ts";
import { openFolder } from "../models/support.ts";
import { testOnWebGpu } from "../support/backends.ts";
import { assertNear, gaussian } from "../support/numbers.ts";
import { tinyModel } from "../support/tiny_models.ts";

const TOKENS = 24;
const scheme = { activations: { bits: 4, clip: 0.9 }, kv: { bits: 4, clip: 0.95 } };

async function quantizeFirstBlock(backend: Backend, model: Model) {
  const block: QuantizedBlock = {};
  for (const linear of linearsOf(...sitesOf(model.decoder, 0))) {
    using weight = backend.upload(await model.read(`blocks.0.${linear}.weight`));
    const grid = new IntegerGrid({ bits: 4, symmetric: true, groupSize: null });
    block[linear] = await grid.round(backend, weight, await grid.fit(backend, weight));
  }
  return block;
}

/** Loads the first block as W4A4KV4, with run-time Hadamards on queries, keys and down's input. */
async function loadFirstBlock(backend: Backend, model: Model, block: QuantizedBlock, stack: DisposableStack) {
  const { decoder } = model;
  const weights = stack.use(await loadBlock(backend, { model, scheme, quantized: () => Promise.resolve(block) }, 0));
  const widths = { query: decoder.headSize, key: decoder.headSize, down: decoder.intermediate };
  for (const [place, width] of Object.entries(widths)) {
    const core = hadamardCore(width).core ?? { data: Float64Array.of(1), shape: [1, 1] };
    weights[`online.${place}.core`] = backend.upload(toF32(core));
  }
  const positions = stack.use(loadPositions(backend, decoder, TOKENS));
  return async () => {
    using stream = backend.upload(gaussian("stream", TOKENS, decoder.hidden));
    using result = await backend.run((graph) => ({
      stream: new BlockPass(graph, { decoder, layer: 0, weights, scheme, positions }).run(stream),
    }));
    return await backend.download(result.stream);
  };
}

testOnWebGpu("a quantized block is one submission that moves only the stream, and equals the CPU's", async (gpu) => {
  await using cpu = createCpuBackend();
  using model = await openFolder(await tinyModel("llama3"));
  using stack = new DisposableStack();
  const block = await quantizeFirstBlock(cpu, model);
  const onGpu = await loadFirstBlock(gpu, model, block, stack);
  const onCpu = await loadFirstBlock(cpu, model, block, stack);
  assertNear((await onGpu()).data, (await onCpu()).data, 1e-5);

  const before: Record<string, number> = { ...gpu.counters };
  await onGpu();
  const used = Object.fromEntries(Object.entries(gpu.counters).map(([name, total]) => [name, total - before[name]]));
  const streamBytes = 4 * TOKENS * model.decoder.hidden;
  // The block shares its submission with the download of its result, which is the only read-back.
  assert.deepEqual(used, {
    // 7 products, 6 quantizers, 2 norms and their gains, 2 RoPEs, 3 Hadamards and a core, attention, SiLU, the gate's
    // product and 2 sums.
    dispatches: 27,
    bytesUploaded: streamBytes,
    bytesDownloaded: streamBytes,
    readbacks: 1,
    submissions: 1,
    pipelines: 0,
    buffersCreated: 0,
  });
});
