import type { Matrix } from "../../base/array.ts";
import { columnsOf, identity, joinColumns, pickRows, scaleColumns, transpose } from "./matrix.ts";
import { multiply } from "./multiply.ts";
import { copyOut, factorizations } from "./workspace.ts";

/** a [m, n] = left [m, k] · diag(values) · right [n, k]ᵀ, with k = min(m, n) and the values in descending order. */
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
  return { q: copyOut(q, m, k), r: copyOut(r, k, n) };
}

/** The sign of a square matrix's determinant. */
export function determinantSign(a: Matrix): number {
  return householder(a).sign;
}

/** Runs the Wasm QR. The arrays that it returns are scratch memory, valid until the next factorization. */
function householder(a: Matrix): { q: Float64Array; r: Float64Array; sign: number } {
  const [m, n] = a.shape;
  const k = Math.min(m, n);
  const [q, r, reflectors, qTransposed] = factorizations.arrays(a, k * n, m * n, k * m);
  const sign = factorizations.call.qr(q.byteOffset, r.byteOffset, reflectors.byteOffset, qTransposed.byteOffset, m, n);
  return { q, r, sign };
}

/**
 * a = lower · lowerᵀ and inverse = lower⁻¹, or undefined if a is not positive definite. Only the lower triangle of a
 * is read.
 */
export function choleskyWithInverse(a: Matrix): { lower: Matrix; inverse: Matrix } | undefined {
  const n = a.shape[0];
  const [lower, upper, inverse] = factorizations.arrays(a, n * n, n * n);
  if (!factorizations.call.cholesky(lower.byteOffset, upper.byteOffset, inverse.byteOffset, n)) return undefined;
  return { lower: copyOut(lower, n, n), inverse: copyOut(inverse, n, n) };
}

/** a = vectors · diag(values) · vectorsᵀ for a symmetric a. The values descend, and the vectors are columns. */
export function symmetricEigen(a: Matrix): { values: Float64Array; vectors: Matrix } {
  const n = a.shape[0];
  const arrays = factorizations.arrays(a, n, n * n, n);
  const addresses = arrays.map((array) => array.byteOffset);
  const converged = n === 0 || factorizations.call.eigen(...addresses, n);
  if (!converged) throw new RangeError(`Cannot diagonalize a [${a.shape}] matrix that holds NaN or infinity`);
  const [, eigenvalues, eigenvectors] = arrays;
  const { values, rows } = sortRowsDescending({ data: eigenvectors, shape: [n, n] }, eigenvalues);
  return { values, vectors: transpose(rows) };
}

/**
 * One-sided Jacobi: rotates the rows of a [n, n + extra] until their first n elements are orthogonal. Returns the norms
 * of those parts as `values` in descending order, and the rows in the same order.
 */
export function orthogonalizeRows(a: Matrix): { values: Float64Array; rows: Matrix } {
  const [rows, squaredNorms] = factorizations.arrays(a, a.shape[0]);
  factorizations.call.jacobi(rows.byteOffset, squaredNorms.byteOffset, a.shape[0], a.shape[1]);
  return sortRowsDescending({ data: rows, shape: a.shape }, squaredNorms.map(Math.sqrt));
}

function sortRowsDescending(rows: Matrix, keys: Float64Array): { values: Float64Array; rows: Matrix } {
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
  // The product J of the Jacobi rotations takes [r, I] to [Σ rightᵀ, J], and so left = q Jᵀ.
  const { values, rows } = orthogonalizeRows(joinColumns(r, identity(n)));
  const reciprocals = values.map((value) => (value > 0 ? 1 / value : 0));
  const directions = scaleColumns(transpose(columnsOf(rows, 0, n)), reciprocals);
  const left = await multiply(q, columnsOf(rows, n, 2 * n), { transposeB: true });
  // A zero singular value leaves a column of zeros. QR fills those in, and keeps the orthonormal columns as they are.
  return { left, values, right: qr(directions).q };
}

/** The nearest matrix to a with orthonormal columns (rows, if a is wide): the orthogonal Procrustes solution. */
export async function polar(a: Matrix): Promise<Matrix> {
  const { left, right } = await svd(a);
  return multiply(left, right, { transposeB: true });
}
