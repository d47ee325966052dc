import assert from "node:assert/strict";
import { range } from "../../base/array.ts";
import { createCpuBackend } from "../../kernels/cpu/backend.ts";
import { compute } from "../../kernels/transfer.ts";
import { sitesOf } from "../../models/decoder.ts";
import { EXPERT_POOL } from "../../models/expert_pool.ts";
import { BlockPass } from "../../models/forward.ts";
import { loadBlock } from "../../models/load_block.ts";
import { expertsIn, weightsIn } from "../../models/sites.ts";
import { measureSensitivities } from "../../stages/gptq/sensitivity.ts";
import { Spool } from "../../workflow/spool.ts";
import { testOnWebGpu } from "../support/backends.ts";
import { assertNear, gaussian } from "../support/numbers.ts";
import { tempFolder } from "../support/runs.ts";
import { seededModel } from "../support/seeded_models.ts";
import { openFolder } from "./support.ts";

/** Small whole numbers, whose products are exact. */
const wholeNumbers = (label, ...shape) => ({
  data: gaussian(label, ...shape).data.map((value) => Math.round(3 * value)),
  shape,
});

testOnWebGpu("each run of rows is multiplied by the member of a stack that is chosen for it", async (backend) => {
  const [members, runLength, k, n] = [5, 3, 40, 36];
  const chosen = [4, 0, 4, 2, 3];
  const x = wholeNumbers("x", chosen.length * runLength, k);
  // With these extremes, the quantizers below leave every row unchanged.
  for (const row of range(x.shape[0])) x.data.set([-63, 63], row * k);
  const weights = wholeNumbers("weights", members * k, n);
  const scales = wholeNumbers("scales", members * n);
  using codes = backend.upload({ ...weights, data: Int8Array.from(weights.data) });
  const results = await compute(backend, (graph, put) => {
    const choices = put({ data: Float32Array.from(chosen), shape: [chosen.length] });
    const choice = (stack) => graph.choice(stack, members, choices);
    const inIntegers = (quantizer) => graph.integerMatmul(put(x), choice(codes), choice(put(scales)), quantizer);
    return {
      floats: graph.matmul(put(x), choice(put(weights))),
      packed: inIntegers({ bits: 7, clip: 1, symmetric: true }),
      unpacked: inIntegers({ bits: 8, clip: 255 / 126 }),
    };
  });
  const expected = (isScaled) =>
    range(x.shape[0] * n).map((i) => {
      const [row, column] = [Math.floor(i / n), i % n];
      const member = chosen[Math.floor(row / runLength)];
      const sum = range(k).reduce(
        (sum, j) => sum + x.data[row * k + j] * weights.data[(member * k + j) * n + column],
        0,
      );
      return isScaled ? sum * scales.data[member * n + column] : sum;
    });
  assertNear(results.floats.data, expected(false), 1e-6);
  assertNear(results.packed.data, expected(true), 1e-6);
  assertNear(results.unpacked.data, expected(true), 1e-5);
}, { lowLimits: true, avoidRecompiles: true });

testOnWebGpu("experts give the same bytes in fewer launches if all or some of them are stacked", async (backend) => {
  // The experts of this model have biases.
  using model = await openFolder(await seededModel("gpt_oss"));
  const site = expertsIn(sitesOf(model.decoder, 0));
  for (const int8 of [false, true]) {
    const run = async (room) => {
      using weights = await loadBlock(backend, { model, scheme: {} }, 0, room, { int8 });
      const block = { decoder: model.decoder, layer: 0, weights, scheme: {}, positions: {} };
      const before = backend.counters.dispatches;
      const { stream } = await compute(backend, (graph, put) => {
        const input = put(gaussian("input", 50, site.width));
        return { stream: new BlockPass(graph, block).advance(site, { stream: input, input }).stream };
      });
      const stacks = await weights[EXPERT_POOL].stacksWith([]);
      return {
        stream,
        launches: backend.counters.dispatches - before,
        stacked: stacks.map(({ capacity }) => capacity),
      };
    };
    const bytesPerWeight = int8 ? 1.3 : 4.2;
    const [none, some, all] = [await run(0), await run(bytesPerWeight * weightsIn([site], 2.4)), await run(Infinity)];
    assert.deepEqual([none.stacked, some.stacked, all.stacked], [[], [2], [site.experts.count]]);
    assert.deepEqual([some.stream, all.stream], [none.stream, none.stream]);
    assert.ok(all.launches < none.launches);
  }
}, { avoidRecompiles: true });

testOnWebGpu("stacked experts have the sensitivities that the CPU finds one expert at a time", async (gpu) => {
  using model = await openFolder(await seededModel("qwen3_moe"));
  const windows = range(2).map((window) => Int32Array.from(range(20), (t) => (31 * t + 7 * window) % 260));
  const measure = async (backend) => {
    using spool = new Spool(backend, tempFolder(), { device: Infinity, memory: Infinity, onSpill() {} });
    const found = {};
    const onTensor = ({ name, columns, total }) => {
      const sum = columns.reduce((sum, value) => sum + value);
      if (name.includes("expert")) found[name] = columns.map((value) => total * value / sum);
    };
    await measureSensitivities({ backend, model, windows, expertRoom: Infinity, onTensor }, spool);
    return found;
  };
  await using cpu = createCpuBackend();
  const [actual, expected] = [await measure(gpu), await measure(cpu)];
  assert.ok(Object.keys(expected).length >= 3);
  for (const name of Object.keys(expected)) assertNear(actual[name], expected[name], 1e-4, name);
}, { avoidRecompiles: true });
