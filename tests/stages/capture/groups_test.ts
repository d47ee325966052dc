import assert from "node:assert/strict";
import { range, spans, sumOf } from "../../../base/array.ts";
import { compute } from "../../../kernels/transfer.ts";
import { roundActivations } from "../../../models/grids/activations.ts";
import { foldLayer } from "../../../models/transforms/folding.ts";
import { evenOrder, groupedBalance } from "../../../stages/capture/balance/groups.ts";
import { testOnBackends } from "../../support/backends.ts";
import { assertNear, gaussian } from "../../support/numbers.ts";

Deno.test("an even order is a permutation of any width, even of equal costs", () => {
  for (const width of [1, 15, 16, 40, 48, 256]) {
    for (const costs of [gaussian("costs", width).data.map(Math.exp), new Float32Array(width)]) {
      assert.deepEqual(evenOrder(costs).sort((a, b) => a - b), range(width));
    }
  }
});

Deno.test("an even order gives groups of 16 and of 32 at most one of the costliest channels each", () => {
  const costs = range(256).map((i) => i < 8 ? 100 - i : 1 + i / 256);
  const order = evenOrder(costs);
  for (const size of [16, 32]) {
    assert(spans(256, size).every((group) => order.slice(...group).filter((channel) => channel < 8).length <= 1));
  }
});

Deno.test("dead channels give a finite, invertible grouped balance", () => {
  for (const fourths of [[0, 1, 0], [0, 0, 0]]) {
    assert(groupedBalance(fourths, [1, 0, 0]).every((value) => value > 0 && value < 1e3));
  }
});

testOnBackends("the grouped balance and an even order each lessen what NVFP4 costs a layer", async (backend) => {
  const tokens = 256;
  const width = 128;
  const x = gaussian("inputs", tokens, width);
  const weight = gaussian("weight", 64, width);
  x.data.forEach((value, i) => x.data[i] = i % width < 8 ? 20 * value : value);
  const moments = (power) =>
    range(width).map((i) => sumOf(range(tokens), (t) => x.data[t * width + i] ** power) / tokens);
  const noise = async (scale, order) => {
    const vector = (data) => ({ data: Float32Array.from(data), shape: [width] });
    const changed = async (weight, power) =>
      (await foldLayer(backend, { weight }, {
        inputs: [{ scale: vector(scale.map((value) => value ** power)) }],
        columns: vector(order),
      })).weight;
    const inputs = await changed(x, 1);
    const rows = await changed(weight, -1);
    const { error } = await compute(backend, (graph, put) => {
      const [a, b] = [inputs, rows].map((matrix) => roundActivations(graph, put(matrix), "nvfp4"));
      const exact = graph.matmul(put(x), put(weight), { transposeB: true });
      return { error: graph.sub(graph.matmul(a, b, { transposeB: true }), exact) };
    });
    return sumOf([...error.data], (value) => value ** 2);
  };
  const ones = new Float64Array(width).fill(1);
  const order = evenOrder(moments(2));
  const scale = groupedBalance(moments(4), ones);
  const plain = await noise(ones, range(width));
  const ordered = await noise(ones, order);
  const both = await noise(scale, order);
  const balanced = await noise(scale, range(width));
  assert(both < 0.5 * balanced && both < 0.8 * ordered && both < 0.5 * plain, `${[plain, ordered, balanced, both]}`);
});

testOnBackends("a layer's rows take their bias along, after its other changes", async (backend) => {
  const array = (shape, ...data) => ({ data: Float32Array.from(data), shape });
  const { weight, bias } = await foldLayer(
    backend,
    { weight: array([3, 2], 1, 2, 3, 4, 5, 6), bias: array([3], 7, 8, 9) },
    { outputs: [{ scale: array([3], 1, 10, 100) }], rows: array([3], 2, 0, 1), columns: array([2], 1, 0) },
  );
  assertNear(weight.data, [600, 500, 2, 1, 40, 30], 0);
  assertNear(bias.data, [900, 7, 80], 0);
});
