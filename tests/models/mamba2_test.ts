import assert from "node:assert/strict";
import { range, sizeOf } from "../../base/array.ts";
import { Random } from "../../base/random.ts";
import { mapValues } from "../../base/records.ts";
import { Graph } from "../../kernels/graph.ts";
import { compute } from "../../kernels/transfer.ts";
import { selectiveScan } from "../../models/mixers/mamba2.ts";
import { testOnBackends } from "../support/backends.ts";
import { assertClose } from "./support.ts";

const shapesOf = ({ tokens, heads, headSize, groups, stateSize }) => ({
  x: [tokens, heads, headSize],
  b: [tokens, groups, stateSize],
  c: [tokens, groups, stateSize],
  logDecay: [tokens, heads],
});

/** The recurrence as it is defined, one token at a time. */
function recurrence({ tokens, heads, headSize, groups, stateSize }, { x, b, c, logDecay }) {
  const state = new Float64Array(heads * headSize * stateSize);
  const output = new Float64Array(x.data.length);
  for (const token of range(tokens)) {
    for (const channel of range(heads * headSize)) {
      const head = Math.floor(channel / headSize);
      const place = token * heads * headSize + channel;
      const groupStart = (token * groups + Math.floor(head * groups / heads)) * stateSize;
      for (const i of range(stateSize)) {
        const entry = channel * stateSize + i;
        state[entry] *= Math.exp(logDecay.data[token * heads + head]);
        state[entry] += x.data[place] * b.data[groupStart + i];
        output[place] += state[entry] * c.data[groupStart + i];
      }
    }
  }
  return { output, state };
}

testOnBackends(
  "case: the scan gives the recurrence over a long window, with slow and sudden decay",
  async (backend) => {
    // More tokens than are scanned at once, and a last chunk that is not full.
    const sizes = { tokens: 4200, heads: 4, headSize: 2, groups: 2, stateSize: 3 };
    const random = new Random(0);
    const inputs = mapValues(
      shapesOf(sizes),
      (shape) => ({ data: Float32Array.from(random.normals(sizeOf(shape))), shape }),
    );
    inputs.logDecay.data = inputs.logDecay.data.map((noise, i) => -Math.abs(noise) * 10 ** -(i % sizes.heads));
    inputs.logDecay.data[70 * sizes.heads + 3] = -5000;

    const expected = recurrence(sizes, inputs);
    const found = await compute(
      backend,
      (graph, put) => selectiveScan(graph, mapValues(inputs, (x) => graph.node(put(x)))),
    );
    assertClose(found.output.data, expected.output, 1e-3, "output");
    assertClose(found.state.data, expected.state, 1e-3, "state");
  },
);

Deno.test("at Nemotron-H 8B's widths, the scan's intermediate values grow no faster than the window", () => {
  const floatsPerToken = (tokens) => {
    const graph = new Graph();
    const shapes = shapesOf({ tokens, heads: 128, headSize: 64, groups: 8, stateSize: 128 });
    selectiveScan(graph, mapValues(shapes, (shape) => graph.node({ shape, dtype: "f32" })));
    return graph.nodes.reduce((sum, { shape }) => sum + sizeOf(shape), 0) / tokens;
  };
  assert(floatsPerToken(65536) < 1.1 * floatsPerToken(2048));
});
