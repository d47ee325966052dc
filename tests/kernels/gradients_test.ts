import assert from "node:assert/strict";
import { underPrefix } from "../../base/records.ts";
import { createCpuBackend } from "../../kernels/cpu/backend.ts";
import { gradients } from "../../kernels/gradients.ts";
import { Graph } from "../../kernels/graph.ts";
import { compute } from "../../kernels/transfer.ts";
import { blockHadamard, INT8_INPUT, int8Codes } from "../../models/int8.ts";
import { testOnBackends } from "../support/backends.ts";
import { assertSlopes, dot, recordedGradients } from "../support/gradients.ts";
import { assertNear, gaussian, relativeError } from "../support/numbers.ts";
import { referenceBackend } from "./reference_backend.ts";

const X = [[3, 8]];
const positive = (graph, x) => graph.add(graph.mul(x, x), 0.5);
const each = (names, make) => Object.fromEntries(names.map((name) => [`${name}`, make(name)]));

/** Operand shapes, and a function of operands. `given(...shape)` makes an operand that has no gradient. */
const SMOOTH = {
  ...each(
    ["neg", "abs", "exp", "erf", "tanh", "sigmoid", "silu", "gelu", "geluTanh"],
    (fn) => [X, (graph, [x]) => graph.unary(fn, x)],
  ),
  ...each(["sqrt", "log"], (fn) => [X, (graph, [x]) => graph.unary(fn, positive(graph, x))]),
  ...each(["add", "sub", "mul", "min", "max"], (fn) => [[[2, 3, 1], [4]], (graph, [a, b]) => graph.binary(fn, a, b)]),
  div: [[[4], [3, 1]], (graph, [a, b]) => graph.div(a, positive(graph, b))],
  ...each(
    ["sum", "min", "max", "logSumExp"].flatMap((fn) => [[fn, 1], [fn, 2]]),
    ([fn, axis]) => [[[2, 3, 5]], (graph, [x]) => graph.reduce(fn, x, axis)],
  ),
  steps: [X, (graph, [x]) => {
    const steps = [graph.unary("sign", x), graph.binary("less", x, 0), graph.reduce("argmax", x)];
    return graph.mul(x, steps.reduce((a, b) => graph.add(a, b)));
  }],
  transpose: [[[6, 4]], (graph, [x]) => graph.transpose(graph.reshape(x, [2, 3, 4]), [1, 2, 0])],
  slice: [X, (graph, [x]) => graph.slice(graph.slice(x, 1, 2, 5), 0, 0, 2)],
  concat: [[[3, 2], [3, 5]], (graph, [a, b]) => graph.concat([a, b, a], 1)],
  ...each(
    [[], [2]].flatMap((batch) => [0, 1, 2, 3].map((flags) => ["matmul", flags, ...batch])),
    ([, flags, ...batch]) => [
      [[...batch, ...(flags & 1 ? [4, 3] : [3, 4])], [...batch, ...(flags & 2 ? [5, 4] : [4, 5])]],
      (graph, [a, b]) => graph.matmul(a, b, { transposeA: (flags & 1) > 0, transposeB: (flags & 2) > 0 }),
    ],
  ),
  rmsNorm: [X, (graph, [x]) => graph.norm(x, 0.1)],
  layerNorm: [X, (graph, [x]) => graph.norm(x, 0.1, true)],
  rope: [[[3, 2, 6]], (graph, [x], given) => graph.rope(x, given(3, 2), graph.unary("tanh", given(3, 2)))],
  hadamard: [X, (graph, [x]) => graph.hadamard(x)],
  "hadamard with a core": [[[2, 12]], (graph, [x], given) => graph.hadamard(x, given(3, 3))],
  "attention in chunks": [
    [[131, 2, 2], [131, 2, 2], [131, 2, 2]],
    (graph, inputs) => graph.attention(...inputs, { scale: 0.7 }),
  ],
  "attention with groups, earlier keys, a window and a mask": [
    [[5, 4, 3], [9, 2, 3], [9, 2, 3]],
    (graph, inputs, given) => graph.attention(...inputs, { scale: 0.7, window: 3, mask: given(5, 9) }),
  ],
  "attention in chunks, with sinks and values of another size": [
    [[130, 4, 1], [130, 2, 1], [130, 2, 2], [4]],
    (graph, [q, k, v, sinks]) => graph.attention(q, k, v, { scale: 0.7, window: 3, sinks }),
  ],
};

const QUANTIZER = { bits: 4, clip: 0.9 };
const RECORDED = {
  round: (graph, [x]) => graph.mul(graph.unary("round", x), x),
  straight: (graph, [x]) => graph.mul(graph.quantize(x, QUANTIZER), x),
  ranged: (graph, [x]) => graph.quantize(x, QUANTIZER),
  unclipped: (graph, [x]) => graph.quantize(x, { bits: 4, clip: 1 }),
  clamp: (graph, [x]) => graph.binary("min", graph.binary("max", graph.unary("round", x), -1), 1),
  ties: (graph, [x]) => graph.reduce("max", graph.unary("round", x)),
  ...each(["gelu", "geluTanh", "silu", "rmsNorm", "layerNorm"], (name) => SMOOTH[name][1]),
  attention: (graph, inputs) => graph.attention(...inputs, { scale: 0.7, window: 20 }),
};

const apply = (graph, put, build, operands) => build(graph, operands, (...shape) => put(gaussian("given", ...shape)));

function gradientsOf(backend, build, inputs, cotangent, options) {
  return compute(backend, (graph, put) => {
    const operands = inputs.map(put);
    return gradients(graph, [[apply(graph, put, build, operands), put(cotangent)]], { ...operands }, options);
  });
}

testOnBackends("the gradient of every operation matches finite differences", async (backend) => {
  for (const [name, [shapes, build]] of Object.entries(SMOOTH)) {
    const inputs = shapes.map((shape, i) => gaussian(`${name} ${i}`, ...shape));
    const outputOf = async (arrays) =>
      (await compute(referenceBackend, (graph, put) => ({ y: apply(graph, put, build, arrays.map(put)) }))).y;
    const cotangent = gaussian("cotangent", ...(await outputOf(inputs)).shape);
    const found = await gradientsOf(backend, build, inputs, cotangent);
    for (const [i, input] of inputs.entries()) {
      const loss = async (moved) => dot(await outputOf(inputs.with(i, moved)), cotangent);
      await assertSlopes(loss, input, found[i], `${name}, operand ${i}`, { step: 2e-3, tolerance: 2e-3 });
    }
  }
});

testOnBackends("rounding, clipping, ties and the fused operations have PyTorch's gradients", async (backend) => {
  const recorded = await recordedGradients("operations");
  for (const [name, build] of Object.entries(RECORDED)) {
    const inputs = Object.values(underPrefix(`${name}.input.`, recorded));
    const options = { throughRanges: name !== "straight" };
    const found = await gradientsOf(backend, build, inputs, recorded[`${name}.cotangent`], options);
    for (const i of inputs.keys()) assertNear(found[i].data, recorded[`${name}.gradient.${i}`].data, 1e-5, name);
  }
});

Deno.test("seeds add up, a fixed value passes nothing, and an unused operand gets zeros", async () => {
  const pair = (a, b) => ({ data: Float32Array.of(a, b), shape: [2] });
  const found = await compute(referenceBackend, (graph, put) => {
    const [x, unused, ones] = [pair(2, 3), pair(5, 7), pair(1, 1)].map(put);
    const doubled = graph.mul(x, 2);
    return gradients(graph, [[graph.mul(x, doubled), ones], [x, ones]], { x, unused }, { fixed: [doubled] });
  });
  assert.deepEqual([[...found.x.data], [...found.unused.data]], [[5, 7], [0, 0]]);
});

Deno.test("a gradient that does not exist, or a cotangent of another shape, is refused", () => {
  const graph = new Graph();
  const [x, core] = [[2, 12], [3, 3]].map((shape) => ({ shape, dtype: "f32" }));
  const y = graph.hadamard(x, core);
  assert.throws(() => gradients(graph, [[y, x]], { core }), /Cannot differentiate hadamard by its operand 1/);
  assert.throws(() => gradients(graph, [[y, core]], { x }), /Cannot seed an output \[2,12\] with a cotangent \[3,3\]/);
});

Deno.test("an int8 layer passes nearly the gradient that its f32 weight would", async () => {
  await using backend = createCpuBackend();
  using weight = backend.upload(gaussian("weight", 96, 128));
  const quantized = await int8Codes(backend, weight, { hadamard: true });
  using codes = backend.upload(quantized.codes);
  using scales = quantized.scales;
  const { int8, exact } = await compute(backend, (graph, put) => {
    const [x, g] = [put(gaussian("x", 5, 128)), put(gaussian("g", 5, 96))];
    const y = graph.integerMatmul(blockHadamard(graph, x), codes, scales, INT8_INPUT);
    return { int8: gradients(graph, [[y, g]], { x }).x, exact: graph.matmul(g, weight) };
  });
  assert(relativeError(int8.data, exact.data) < 0.03);
});
