import type { Matrix } from "../../base/array.ts";
import { choleskyWithInverse, orthogonalizeRows, qr, svd } from "./factorizations.ts";
import { identity, scaleColumns, squaredNorm, transpose, zeros } from "./matrix.ts";
import { multiply, multiplyInto } from "./multiply.ts";

/**
 * A matrix Vᵀ `[r, d]` with orthonormal rows, stored as two factors: Vᵀ = `coefficients` `[r, r]` · `rows` `[r, d]`.
 */
export interface FactoredFrame {
  readonly coefficients: Matrix;
  readonly rows: Matrix;
}

/** Rounding errors in VᵀV are about 1e-16 times `amplification`. This limit keeps them near 1e-11 at worst. */
const MAX_AMPLIFICATION = 1e5;
/** After this many tries of the fast method, the solver falls back to a full SVD. */
const MAX_ATTEMPTS = 3;
/** A singular value below this fraction of the largest counts as zero, which the fast method cannot divide by. */
const MIN_SINGULAR_RATIO = 1e-25;
/** Q is a running product whose rounding errors would add up, so it is orthogonalized again after this many calls. */
const REORTHOGONALIZE_EVERY = 16;

/**
 * Solves min ‖V S − T‖ over V `[d, r]` with orthonormal columns, for a series of targets T that change little from one
 * to the next. The solution is V = polar(T Sᵀ).
 *
 * On real models S has a condition number of up to 3e5, so the polar factor must not come from the Gram matrix of
 * T Sᵀ, which would square it. Instead, let Q be the right singular vectors from the previous call. The columns of
 * Y = T Sᵀ Q are then nearly orthogonal. Their norms differ widely, but Cholesky's accuracy does not depend on those.
 * So YᵀY = L Lᵀ is safe, all work of size d is matrix products, and Jacobi only sees the small L.
 */
export class Procrustes {
  readonly #coordinates: Matrix; // S, [r, B]
  readonly #rows: Matrix; // Yᵀ, [r, d]
  #right: Matrix; // Q, [r, r]
  #calls = 0;

  constructor(coordinates: Matrix, width: number) {
    this.#coordinates = coordinates;
    this.#rows = zeros(coordinates.shape[0], width);
    this.#right = identity(coordinates.shape[0]);
  }

  /** The solution for Tᵀ `[B, d]`. The next call overwrites its `rows`. */
  async solve(target: Matrix): Promise<FactoredFrame> {
    const rows = this.#rows;
    this.#calls++;
    if (this.#calls % REORTHOGONALIZE_EVERY === 0) this.#right = qr(this.#right).q;
    for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
      const rotatedCoordinates = await multiply(this.#right, this.#coordinates, { transposeA: true }); // Qᵀ S
      await multiplyInto(rows, rotatedCoordinates, target);
      const gram = await multiply(rows, rows, { transposeB: true });
      const cholesky = choleskyWithInverse(gram);
      if (!cholesky) break;
      // L J = X Σ for a rotation J, so that Y = (Y L⁻ᵀ J) Σ Xᵀ and Vᵀ = Q X Jᵀ L⁻¹ Yᵀ.
      const { values, rows: scaledVectors } = orthogonalizeRows(transpose(cholesky.lower)); // Σ and Σ Xᵀ
      const hasFullRank = values.at(-1)! > MIN_SINGULAR_RATIO * values[0];
      if (!hasFullRank) break;
      const vectors = scaleColumns(transpose(scaledVectors), values.map((value) => 1 / value)); // X
      this.#right = await multiply(this.#right, vectors);
      // Even a Q that was too poor for an accurate result has given a better Q for the next attempt.
      const isAccurate = amplification(gram, cholesky.inverse) < MAX_AMPLIFICATION;
      if (!isAccurate) continue;
      const rotation = await multiply(scaledVectors, cholesky.inverse, { transposeB: true }); // Jᵀ
      const rotatedRight = await multiply(this.#right, rotation);
      return { coefficients: await multiply(rotatedRight, cholesky.inverse), rows };
    }
    return await this.#solveBySvd(target);
  }

  async #solveBySvd(target: Matrix): Promise<FactoredFrame> {
    const product = await multiply(target, this.#coordinates, { transposeA: true, transposeB: true }); // T Sᵀ
    const { left, right } = await svd(product);
    this.#right = right;
    return { coefficients: right, rows: transpose(left) };
  }
}

/**
 * How much L⁻¹ amplifies rounding errors: ‖L⁻¹ D‖², where the diagonal D has the norms of Y's columns. It is r if the
 * columns are orthogonal, and grows as they approach linear dependence.
 */
function amplification(gram: Matrix, inverse: Matrix): number {
  const r = gram.shape[0];
  const norms = new Float64Array(r).map((_, i) => Math.sqrt(gram.data[i * (r + 1)]));
  return squaredNorm(scaleColumns(inverse, norms));
}
