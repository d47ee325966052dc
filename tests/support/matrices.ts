/** Seeded matrices and plain-loop references for the tests of the f64 mathematics. */
import assert from "node:assert/strict";
import type { Matrix } from "../../base/array.ts";
import { Random } from "../../base/random.ts";
import { qr } from "../../kernels/linalg/mod.ts";

export function tabulate(rows: number, columns: number, entry: (i: number, j: number) => number): Matrix {
  const data = new Float64Array(rows * columns).map((_, i) => entry(Math.floor(i / columns), i % columns));
  return { data, shape: [rows, columns] };
}

export const entry = (a: Matrix, i: number, j: number) => a.data[i * a.shape[1] + j];
export const flip = (a: Matrix) => tabulate(a.shape[1], a.shape[0], (i, j) => entry(a, j, i));
export const diagonal = (values: ArrayLike<number>) =>
  tabulate(values.length, values.length, (i, j) => (i === j ? values[i] : 0));
export const norm = (a: Matrix) => Math.sqrt(a.data.reduce((sum, x) => sum + x * x, 0));
export const plus = (a: Matrix, b: Matrix, factor = 1) => ({
  ...a,
  data: a.data.map((x, i) => x + factor * b.data[i]),
});

export function product(...factors: Matrix[]): Matrix {
  return factors.reduce((a, b) =>
    tabulate(a.shape[0], b.shape[1], (i, j) => {
      let sum = 0;
      for (let k = 0; k < a.shape[1]; k++) sum += entry(a, i, k) * entry(b, k, j);
      return sum;
    })
  );
}

export function gaussian(rows: number, columns: number, seed = 0): Matrix {
  return {
    data: new Float64Array(new Random(seed, `${rows} ${columns}`).normals(rows * columns)),
    shape: [rows, columns],
  };
}

/** A tall matrix whose singular values fall evenly, on a log scale, from 1 to 1 / `condition`. */
export function illConditioned(rows: number, columns: number, condition: number): Matrix {
  const values = Array.from({ length: columns }, (_, i) => condition ** (-i / (columns - 1)));
  return product(qr(gaussian(rows, columns, 1)).q, diagonal(values), qr(gaussian(columns, columns, 2)).q);
}

/** By Gaussian elimination with partial pivoting. */
export function determinant(a: Matrix): number {
  const n = a.shape[0];
  const rows = Array.from({ length: n }, (_, i) => a.data.slice(i * n, (i + 1) * n));
  let result = 1;
  for (let j = 0; j < n; j++) {
    let pivot = j;
    for (let i = j; i < n; i++) if (Math.abs(rows[i][j]) > Math.abs(rows[pivot][j])) pivot = i;
    [rows[j], rows[pivot]] = [rows[pivot], rows[j]];
    result *= pivot === j ? rows[j][j] : -rows[j][j];
    for (let i = j + 1; i < n; i++) rows[i] = rows[i].map((x, k, row) => x - row[j] / rows[j][j] * rows[j][k]);
  }
  return result;
}

/** The distance in the Frobenius norm is at most `tolerance` times the larger of 1 and the expected norm. */
export function assertNear(actual: Matrix | number, expected: Matrix | number, tolerance = 1e-12): void {
  const [a, b] = [actual, expected].map((x) => (typeof x === "number" ? tabulate(1, 1, () => x) : x));
  assert.deepEqual(a.shape, b.shape);
  const error = norm(plus(a, b, -1)) / Math.max(1, norm(b));
  assert(error <= tolerance, `[${a.shape}] is off by ${error}`);
}

/** ‖aᵀa − I‖ ≤ tolerance. */
export function assertOrthonormal(a: Matrix, tolerance = 1e-12): void {
  assertNear(norm(plus(product(flip(a), a), diagonal(Array(a.shape[1]).fill(1)), -1)), 0, tolerance);
}
