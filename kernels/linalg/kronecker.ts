import { type Matrix, spans } from "../../base/array.ts";
import { products } from "./workspace.ts";

/** About this many elements are transformed at a time, so that they stay in the cache and scratch memory is small. */
const BATCH_ELEMENTS = 1 << 15;

/**
 * Multiplies each vector along the last axis by core ⊗ H / √p, or by its transpose, where H is Sylvester's matrix of
 * order p = width / m and `core` is `[m, m]` (absent: m = 1).
 */
export function multiplyKronecker(rows: Matrix, core: Matrix | undefined, transposed: boolean): Matrix {
  const width = rows.shape.at(-1)!;
  const m = core?.shape[0] ?? 1;
  const p = width / m;
  if (!Number.isInteger(Math.log2(p)) || p < 1) {
    throw new RangeError(`Cannot apply a Hadamard transform with a core of order ${m} to [${rows.shape}]`);
  }
  const batch = Math.ceil(BATCH_ELEMENTS / width) * width;
  const [coreCopy, input, output] = products.arrays(core ?? 0, batch, batch);
  const coreRowStride = transposed ? 1 : m;
  const coreColumnStride = transposed ? m : 1;
  const { sylvester, scale, addProduct } = products.call;
  const data = new Float64Array(rows.data.length);
  for (const [start, end] of spans(data.length, batch)) {
    const length = end - start;
    input.set(rows.data.subarray(start, end));
    sylvester(input.byteOffset, p, length);
    scale(input.byteOffset, 1 / Math.sqrt(p), length);
    if (core) {
      output.fill(0, 0, length);
      // Each vector is read as a matrix [m, p], which the core multiplies from the left.
      for (let byte = 0; byte < 8 * length; byte += 8 * width) {
        const target = [output.byteOffset + byte, p];
        const left = [coreCopy.byteOffset, coreRowStride, coreColumnStride];
        const right = [input.byteOffset + byte, p, 1];
        addProduct(...target, ...left, ...right, m, p, m, 1);
      }
    }
    data.set((core ? output : input).subarray(0, length), start);
  }
  return { data, shape: rows.shape };
}
