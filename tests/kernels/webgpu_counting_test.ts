import assert from "node:assert/strict";
import { rowsOf, toF64 } from "../../base/array.ts";
import { choleskyWithInverse, svd, transpose } from "../../kernels/linalg/mod.ts";
import { downloadAll, evaluate } from "../../kernels/transfer.ts";
import { CountingBackend } from "../../kernels/webgpu/counting.ts";
import { POOL } from "../../kernels/webgpu/memory.ts";

/** Of a second call, which finds its buffers in the pool. */
async function workOf(backend, call) {
  (await call())?.[Symbol.dispose]();
  const before = backend.tally;
  await call();
  return [backend.tally.multiplyAdds - before.multiplyAdds, backend.tally.deviceBytes - before.deviceBytes];
}

Deno.test("a terabyte of tensors takes no memory, and the peak counts live and pooled buffers", async () => {
  await using backend = new CountingBackend();
  const empty = backend.peakBytes;
  backend.zeros([2 ** 19, 2 ** 19])[Symbol.dispose]();
  assert.equal(backend.peakBytes, empty + 2 ** 40);

  await using pooling = new CountingBackend();
  for (const floats of [1024, 1024, 2048]) pooling.zeros([floats])[Symbol.dispose]();
  assert.equal(pooling.peakBytes, empty + 4 * (1024 + 2048));
  for (let i = 0; i < 3; i++) pooling.zeros([POOL.bytes])[Symbol.dispose]();
  assert.ok(pooling.peakBytes <= empty + 5 * POOL.bytes);
});

Deno.test("work is that of the kernels that run", async () => {
  await using backend = new CountingBackend();
  const [x, w, out, q, kv] = [[5, 7], [3, 7], [5, 3], [64, 4, 8], [64, 2, 8]].map((shape) => backend.zeros(shape));
  const other = backend.zeros([6, 3]);
  const traced = (build) => workOf(backend, () => evaluate(backend, build));
  const product = [5 * 3 * 7, 4 * (35 + 21 + 15)];
  assert.deepEqual(await workOf(backend, () => backend.gemm(out, x, w, { transposeB: true })), product);
  assert.deepEqual(
    await traced((graph) => {
      graph.matmul(x, x, { transposeA: true });
      return graph.matmul(x, w, { transposeB: true });
    }),
    product,
  );
  // A pair of large products reads its input once, and stores neither product.
  const [input, gate, up] = [1, 2, 3].map(() => backend.zeros([1024, 7]));
  const gated = (graph) => graph.mul(...[gate, up].map((weight) => graph.matmul(input, weight, { transposeB: true })));
  assert.deepEqual(await traced(gated), [2 * 1024 * 1024 * 7, 4 * (3 * 1024 * 7 + 1024 * 1024)]);
  // Strassen's method has seven products of an eighth of the size, and the isolated rows take a tile of 64 rows.
  const [rows, ...weights] = [512, 4096, 4096].map((count) => backend.zeros([count, 8]));
  const options = { transposeB: true, mixing: { windowLength: 256, isolatedRows: 1 } };
  const mixed = (graph) => graph.mul(...weights.map((weight) => graph.matmul(rows, weight, options)));
  const [multiplyAdds, bytes] = await traced(mixed);
  assert.equal(multiplyAdds, 2 * (7 * 256 * 2048 * 4 + 64 * 4096 * 8));
  // A weight's four parts are read and their seven sums written only once, unless the weight is a view.
  weights[0] = backend.rows(weights[0], 0, 4096);
  assert.equal((await traced(mixed))[1] - bytes, 4 * (4 + 7) * 2048 * 4);
  assert.deepEqual(await traced((graph) => graph.add(x, 1)), [0, 4 * 2 * 35 + 4]);
  assert.deepEqual(await workOf(backend, () => backend.copy(out, backend.rows(other, 0, 5))), [0, 2 * 4 * 15]);
  // A new buffer is zeroed by WebGPU, and then by the call.
  assert.deepEqual(await workOf(backend, () => void backend.zeros([1024])), [0, 2 * 4096]);
  // Of the four squares of 32 queries and 32 keys, one lies above the diagonal.
  const [attending] = await traced((graph) => graph.attention(q, kv, kv, { scale: 1 }));
  assert.equal(attending, 3 * 32 * 32 * 4 * 2 * 8);
});

Deno.test("read-backs bring numbers that the host can work with, also when they are joined", async () => {
  await using backend = new CountingBackend();
  const { squares, tall, best } = await downloadAll(backend, {
    squares: backend.zeros([2, 40, 40]),
    tall: backend.zeros([4096, 65]),
    best: await evaluate(backend, (graph) => graph.largest(backend.zeros([50]), 20)),
  });
  assert.equal(backend.tally.readBacks, 1);
  for (const { data } of [squares, tall]) assert.ok(data.every((value) => value > 0 && value < 2));
  const second = { data: toF64(rowsOf(squares, 1, 2)).data, shape: [40, 40] };
  assert.deepEqual(transpose(second), second);
  assert.ok(choleskyWithInverse(second));
  const { values } = await svd(toF64(tall));
  assert.ok(values[64] > 1e-3 * values[0]);
  assert.equal(new Set(best.data.filter((index) => Number.isInteger(index) && index < 50)).size, 20);
});
