import assert from "node:assert/strict";
import { diagonalOf, rowsOf, toF32, toF64 } from "../../base/array.ts";
import { addToDiagonal, centreOn, diagonalOn, isFiniteOn } from "../../kernels/matrices.ts";
import { adoptRows, READ_BACK_CHUNK_FLOATS, viewRows } from "../../kernels/transfer.ts";
import { testOnBackends } from "../support/backends.ts";
import { entry, tabulate } from "../support/matrices.ts";
import { assertNear, gaussian } from "../support/numbers.ts";

testOnBackends("a matrix is centred, shifted and checked where it lies", async (backend) => {
  const x = toF64(gaussian("x", 131, 131));
  const left = gaussian("l", 131).data;
  const right = gaussian("r", 131).data;
  using matrix = backend.upload(toF32(x));
  await centreOn(backend, matrix, left, right, 0.25);
  await addToDiagonal(backend, matrix, [...left]);
  const expected = tabulate(131, 131, (i, j) => 0.25 * entry(x, i, j) - left[i] * right[j] + left[i] * +(i === j));
  assertNear((await backend.download(matrix)).data, expected.data, 1e-6);
  assertNear(await diagonalOn(backend, matrix), diagonalOf(expected), 1e-6);
  assert(await isFiniteOn(backend, matrix));
  using broken = backend.upload({ data: toF32(x).data.with(5000, Infinity), shape: x.shape });
  assert(!await isFiniteOn(backend, broken));
}, { lowLimits: true });

testOnBackends("an array that is read by rows arrives whole, with a ragged last piece", async (backend) => {
  const array = { data: new Float32Array(2060 * 2100).map((_, i) => i), shape: [2060, 2100] };
  using tensor = await adoptRows(backend, array.shape, (rows) => toF32(rowsOf(array, ...rows)));
  assert.deepEqual(await backend.download(tensor), array);
});

testOnBackends("a matrix that is viewed by rows comes in order, in bounded pieces", async (backend) => {
  const array = { data: new Float32Array(3600 * 2100).map((_, i) => i), shape: [3600, 2100] };
  using tensor = backend.upload(array);
  const joined = new Float32Array(array.data.length);
  const lengths = [];
  for await (const { data } of viewRows(backend, tensor)) {
    joined.set(data, lengths.reduce((sum, length) => sum + length, 0));
    lengths.push(data.length);
  }
  assert.deepEqual(joined, array.data);
  assert(lengths.length === 2 && lengths[0] < READ_BACK_CHUNK_FLOATS + 2100, `${lengths}`);
});
