import assert from "node:assert/strict";
import { rowsOf, spans, toF64 } from "../../base/array.ts";
import { createCpuBackend } from "../../kernels/cpu/backend.ts";
import { CrossSum, GramSum } from "../../kernels/gram.ts";
import { testOnBackends } from "../support/backends.ts";
import { flip, product } from "../support/matrices.ts";
import { assertNear, gaussian, relativeError } from "../support/numbers.ts";

testOnBackends("batches sum to xᵀx, in one tile and in several with a ragged last one", async (backend) => {
  for (const width of [1, 26, 191, 590]) {
    const x = gaussian("x", 7, width);
    using gram = new GramSum(backend, width);
    for (const [start, end] of [[0, 4], [4, 7]]) {
      using batch = backend.upload(rowsOf(x, start, end));
      await gram.add(batch);
    }
    using whole = await gram.take();
    const sum = await backend.download(whole);
    assert.deepEqual(sum.shape, [width, width]);
    assertNear(sum.data, product(flip(toF64(x)), toF64(x)).data, 1e-6, `width ${width}`);
  }
});

testOnBackends(
  "int8 sums are near the exact ones, even beside a row that is a thousand times as long",
  async (backend) => {
    const x = gaussian("x", 18 * 70, 200);
    const e = gaussian("e", 18 * 70, 30);
    // The long rows lie in one channel, so that they do not hide the error of the others.
    for (let row = 0; row < 18 * 70; row += 70) x.data.fill(0, row * 200, row * 200 + 200)[row * 200] = 1000;
    using gram = new GramSum(backend, 200, "int8");
    using cross = new CrossSum(backend, 200, 30, "int8");
    for (const rows of spans(18 * 70, 70)) {
      using a = backend.upload(rowsOf(x, ...rows));
      using b = backend.upload(rowsOf(e, ...rows));
      await gram.add(a);
      await cross.add(a, b);
    }
    for (const [sum, other] of [[gram, x], [cross, e]]) {
      using whole = await sum.take();
      const found = await backend.download(whole);
      const exact = product(flip(toF64(x)), toF64(other));
      assertNear(rowsOf(found, 0, 1).data, rowsOf(exact, 0, 1).data, 1e-3, "the long rows");
      const error = relativeError(rowsOf(found, 1, 200).data, rowsOf(exact, 1, 200).data);
      assert(error < 0.025 && error > 1e-4 === (backend.name === "cpu"), `off by ${error}`);
    }
  },
);

testOnBackends("channelwise int8 sums are as exact in a faint channel as in a strong one", async (backend) => {
  await checkChannelwiseSums(backend, "int8Channelwise", 0.02);
  await checkChannelwiseSums(backend, "int7Channelwise", 0.02 * 90 / 63);
});

async function checkChannelwiseSums(backend, precision, maxError) {
  const magnitude = (channel) => channel === 7 ? 0 : 10 ** (channel % 7 - 3);
  const [x, e] = [gaussian("x", 134, 200), gaussian("e", 134, 30)];
  const scaled = ({ data, shape }) => ({ data: data.map((value, i) => value * magnitude(i % shape[1])), shape });
  using gram = new GramSum(backend, 200, precision);
  using cross = new CrossSum(backend, 200, 30, precision);
  // The second batch is whole runs of the AVX2 kernel.
  for (const rows of spans(134, 70)) {
    using a = backend.upload(rowsOf(scaled(x), ...rows));
    using b = backend.upload(rowsOf(scaled(e), ...rows));
    await gram.add(a);
    await cross.add(a, b);
  }
  for (const [sum, other] of [[gram, x], [cross, e]]) {
    using whole = await sum.take();
    const { data, shape: [, width] } = await backend.download(whole);
    const factor = (i) => magnitude(Math.floor(i / width)) * magnitude(i % width);
    const exact = product(flip(toF64(x)), toF64(other)).data.map((value, i) => factor(i) && value);
    const error = relativeError(data.map((value, i) => value / (factor(i) || 1)), exact);
    assert(error < maxError && error > 1e-4 === (backend.name === "cpu"), `off by ${error}`);
  }
}

testOnBackends("a sum that is wider than the widest panel is whole and symmetric", async (backend) => {
  const width = 2100;
  const x = gaussian("x", 1, width);
  using gram = new GramSum(backend, width);
  using batch = backend.upload(x);
  await gram.add(batch);
  using whole = await gram.take();
  const { data } = await backend.download(whole);
  assert(data.every((value, i) => value === Math.fround(x.data[Math.floor(i / width)] * x.data[i % width])));
}, { avoidRecompiles: true });

Deno.test("a sum that joins batches counts each token once, in fewer products", async () => {
  await using backend = createCpuBackend();
  const [tokens, width] = [3 * 700, 6144];
  const x = { data: new Float32Array(tokens * width), shape: [tokens, width] };
  // The first channel is always 1, and each token has one other channel of its own.
  for (let token = 0; token < tokens; token++) x.data[token * width] = x.data[token * width + token + 1] = 1;
  const productTokens = [];
  const multiply = backend.addChannelwiseInt8Product.bind(backend);
  backend.addChannelwiseInt8Product = (tiles, a, b) => {
    productTokens.push(a.shape[0]);
    return multiply(tiles, a, b);
  };
  using gram = new GramSum(backend, width, "int8Channelwise", { joinsBatches: true });
  for (const rows of spans(tokens, 700)) await gram.add(backend.upload(rowsOf(x, ...rows)));
  using whole = await gram.take();
  const expected = new Float32Array(width).fill(1, 1, tokens + 1).with(0, tokens);
  assertNear(rowsOf(await backend.view(whole), 0, 1).data, expected, 1e-5, "the first row");
  assert.deepEqual(productTokens, [1400, 700]);
});
