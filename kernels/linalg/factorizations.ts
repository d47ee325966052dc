import type { Matrix } from "../../base/array.ts";
import { columnsOf, identity, joinColumns, pickRows, scaleColumns, transpose } from "./matrix.ts";
import { multiply } from "./multiply.ts";
import { factorizations, keep } from "./workspace.ts";

/** a [m, n] = left [m, k] · diag(values) · right [n, k]ᵀ, with k = min(m, n) and the values falling. */
export interface Svd {
  readonly left: Matrix;
  readonly values: Float64Array;
  readonly right: Matrix;
}

/**
 * Thin Householder QR: a [m, n] = q [m, k] · r [k, n] with k = min(m, n). The columns of q are orthonormal whatever
 * the rank of a, and r is upper triangular with no negative diagonal.
 */
export function qr(a: Matrix): { q: Matrix; r: Matrix } {
  const [m, n] = a.shape;
  const k = Math.min(m, n);
  const { q, r } = householder(a);
  return { q: keep(q, m, k), r: keep(r, k, n) };
}

/** The sign of a square matrix's determinant. */
export function determinantSign(a: Matrix): number {
  return householder(a).sign;
}

function householder(a: Matrix): { q: Float64Array; r: Float64Array; sign: number } {
  const [m, n] = a.shape;
  const k = Math.min(m, n);
  const arrays = factorizations.arrays(a, k * n, m * n, k * m);
  return { q: arrays[0], r: arrays[1], sign: factorizations.call.qr(...arrays.map((array) => array.byteOffset), m, n) };
}

/**
 * a = lower · lowerᵀ and inverse = lower⁻¹, or undefined if a is not positive definite. Only the lower triangle of a
 * is read.
 */
export function choleskyWithInverse(a: Matrix): { lower: Matrix; inverse: Matrix } | undefined {
  const n = a.shape[0];
  const [lower, upper, inverse] = factorizations.arrays(a, n * n, n * n);
  if (!factorizations.call.cholesky(lower.byteOffset, upper.byteOffset, inverse.byteOffset, n)) return undefined;
  return { lower: keep(lower, n, n), inverse: keep(inverse, n, n) };
}

/** a = vectors · diag(values) · vectorsᵀ for a symmetric a. The values fall, and the vectors are columns. */
export function symmetricEigen(a: Matrix): { values: Float64Array; vectors: Matrix } {
  const n = a.shape[0];
  const arrays = factorizations.arrays(a, n, n * n, n);
  if (n > 0 && !factorizations.call.eigen(...arrays.map((array) => array.byteOffset), n)) {
    throw new RangeError(`Cannot diagonalize a [${a.shape}] matrix that holds NaN or infinity`);
  }
  const { values, rows } = sortRows({ data: arrays[2], shape: [n, n] }, arrays[1]);
  return { values, vectors: transpose(rows) };
}

/**
 * One-sided Jacobi: turns the rows of a [n, n + extra] until their first n elements are orthogonal, and sorts them by
 * the falling lengths of those parts, which are the `values`.
 */
export function orthogonalizeRows(a: Matrix): { values: Float64Array; rows: Matrix } {
  const [rows, squares] = factorizations.arrays(a, a.shape[0]);
  factorizations.call.jacobi(rows.byteOffset, squares.byteOffset, a.shape[0], a.shape[1]);
  return sortRows({ data: rows, shape: a.shape }, squares.map(Math.sqrt));
}

function sortRows(rows: Matrix, keys: Float64Array): { values: Float64Array; rows: Matrix } {
  const order = Array.from(keys.keys()).sort((i, j) => keys[j] - keys[i]);
  return { values: keys.map((_, i) => keys[order[i]]), rows: pickRows(rows, order) };
}

/** Thin SVD by QR and one-sided Jacobi. Both sets of vectors are orthonormal whatever the rank of a. */
export async function svd(a: Matrix): Promise<Svd> {
  const [m, n] = a.shape;
  if (m < n) {
    const { left, values, right } = await svd(transpose(a));
    return { left: right, values, right: left };
  }
  const { q, r } = qr(a);
  // The rotations J turn [r, I] into [Σ rightᵀ, J].
  const { values, rows } = orthogonalizeRows(joinColumns(r, identity(n)));
  const directions = scaleColumns(transpose(columnsOf(rows, 0, n)), values.map((value) => (value > 0 ? 1 / value : 0)));
  // Their QR leaves orthonormal directions as they are, and makes up those of zero singular values.
  return { left: await multiply(q, columnsOf(rows, n, 2 * n), { transposeB: true }), values, right: qr(directions).q };
}

/** The nearest matrix to a with orthonormal columns (rows, if a is wide): the orthogonal Procrustes solution. */
export async function polar(a: Matrix): Promise<Matrix> {
  const { left, right } = await svd(a);
  return multiply(left, right, { transposeB: true });
}
