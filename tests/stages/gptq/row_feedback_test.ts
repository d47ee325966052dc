import assert from "node:assert/strict";
import { range, rowsOf, sumOf, toF64 } from "../../../base/array.ts";
import { ggmlGrid } from "../../../models/grids/ggml.ts";
import { roundWithRowFeedback, rowFeedbackOf } from "../../../stages/gptq/row_feedback.ts";
import { testOnBackends } from "../../support/backends.ts";
import { flip, product } from "../../support/matrices.ts";
import { gaussian } from "../../support/numbers.ts";

const [HEADS, SIZE, WIDTH, TOKENS] = [3, 20, 256, 400];
const grid = ggmlGrid("Q4_K");

/** A weight whose rows differ in length, with the squared length of each. */
function unevenWeight() {
  const { data, shape } = gaussian("weight", HEADS * SIZE, WIDTH);
  const weight = { data: data.map((value, i) => value * (1 + Math.floor(i / WIDTH) % 3)), shape };
  const energies = Float32Array.from(
    range(shape[0]),
    (row) => sumOf([...rowsOf(weight, row, row + 1).data], (x) => x * x),
  );
  return { weight, energies };
}

/** For each head, gradients `[tokens, rows]` that lie mostly in two directions. */
const correlatedGradients = range(HEADS).map((head) => {
  const strong = product(toF64(gaussian(`tokens ${head}`, TOKENS, 2)), toF64(gaussian(`directions ${head}`, 2, SIZE)));
  const noise = gaussian(`noise ${head}`, TOKENS, SIZE);
  return { data: strong.data.map((value, i) => value + 0.5 * noise.data[i]), shape: strong.shape };
});

const momentsOf = (heads) => ({
  data: Float32Array.from(heads.flatMap((g) => [...product(flip(g), g).data])),
  shape: [HEADS, SIZE, SIZE],
});

async function errorsOf(backend, weight, feedback) {
  using tensor = backend.upload(weight);
  const round = async (rows) => await grid.round(backend, rows, await grid.fit(backend, rows));
  const rounded = await roundWithRowFeedback(backend, tensor, feedback, round);
  using values = await grid.values(backend, rounded);
  const { data } = await backend.download(values);
  return { data: Float64Array.from(data, (value, i) => value - weight.data[i]), shape: weight.shape };
}

const lossOf = (errors) =>
  sumOf(
    [...correlatedGradients.entries()],
    ([head, g]) => sumOf([...product(g, rowsOf(errors, head * SIZE, (head + 1) * SIZE)).data], (x) => x * x),
  );

testOnBackends("feedback between rows more than halves the loss where gradients are correlated", async (backend) => {
  const { weight, energies } = unevenWeight();
  const feedback = rowFeedbackOf(momentsOf(correlatedGradients), energies);
  const share = lossOf(await errorsOf(backend, weight, feedback)) / lossOf(await errorsOf(backend, weight));
  assert(share < 0.45, `${share}`);
}, { avoidRecompiles: true });

Deno.test("rows whose gradients are uncorrelated, or zero, pass nothing on", () => {
  const { energies } = unevenWeight();
  energies[5] = 0;
  const diagonal = Float32Array.from(
    range(HEADS * SIZE * SIZE),
    (i) => i % SIZE ** 2 % (SIZE + 1) === 0 ? 1 + i % 7 : 0,
  );
  for (const data of [diagonal, new Float32Array(diagonal.length)]) {
    const { order, factors } = rowFeedbackOf({ data, shape: [HEADS, SIZE, SIZE] }, energies);
    assert(factors.data.every((factor) => factor === 0));
    assert.deepEqual([...order.data.toSorted()], range(HEADS * SIZE));
  }
});
