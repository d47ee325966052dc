import assert from "node:assert/strict";
import { range } from "../../base/array.ts";
import { compute } from "../../kernels/transfer.ts";
import { embed } from "../../models/embedding.ts";
import { loadBlock } from "../../models/load_block.ts";
import { loadPositions } from "../../models/positions.ts";
import { decibels, errorRatio, measureNoise } from "../../models/noise.ts";
import { testOnBackends } from "../support/backends.ts";
import { assertNear } from "../support/numbers.ts";
import { tinyModel } from "../support/tiny_models.ts";
import { openFolder } from "./support.ts";

testOnBackends("the error ratio is a mean over tokens, so a huge token hides no other", async (backend) => {
  const { ratio } = await compute(backend, (graph, put) => {
    const rows = (...values) => put({ data: Float32Array.from(values), shape: [3, 2] });
    return { ratio: errorRatio(graph, rows(3000, 4000, 3, 5, 0, 0), rows(3000, 4000, 3, 4, 0, 0)) };
  });
  assertNear(ratio.data, [1 / 25 / 3], 1e-6);
  assert.deepEqual([0.01, 0.25, 10, 0].map(decibels), [20, 6.02, -10, 200]);
});

testOnBackends("a weight 10% off reads 20 dB despite biases, and two more bits give about 12 dB", async (backend) => {
  using model = await openFolder(await tinyModel("llama-biased"));
  using weights = await loadBlock(backend, { model, scheme: {} }, 0);
  using positions = loadPositions(backend, model.decoder, 40);
  using stream = await embed(backend, model, range(40));
  const linears = ["q", "k", "v", "o", "gate", "up", "down"];
  const names = linears.map((linear) => `${linear}.weight`);
  using originals = await backend.run((graph) => Object.fromEntries(names.map((n) => [n, graph.div(weights[n], 1.1)])));
  const measure = (scheme, given) =>
    measureNoise(backend, { decoder: model.decoder, layer: 0, weights, scheme, positions }, given, stream);
  const at = (bits) => ({ activations: { bits, clip: 1 }, kv: { bits, clip: 1 } });

  const coarse = await measure(at(4), originals);
  const fine = await measure(at(6), {});
  assert.deepEqual(coarse.weights, Object.fromEntries(linears.map((linear) => [linear, 20])));
  assert.deepEqual(
    Object.keys({ ...fine.weights, ...fine.activations, ...fine.kv }).join(),
    "qkv,o,mlp,down,key,value",
  );
  for (const kind of ["activations", "kv"]) {
    for (const [site, value] of Object.entries(coarse[kind])) {
      assert(Math.abs(fine[kind][site] - value - 20 * Math.log10(63 / 15)) < 1.5, `${site}: ${value}`);
    }
  }
  assert.deepEqual(await measure({}, {}), { weights: {}, activations: {}, kv: {} });
});
