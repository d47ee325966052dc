import type { Matrix } from "../../base/array.ts";
import { choleskyWithInverse, orthogonalizeRows, qr, svd } from "./factorizations.ts";
import { identity, scaleColumns, squaredNorm, transpose, zeros } from "./matrix.ts";
import { multiply, multiplyInto } from "./multiply.ts";

/** A matrix Vᵀ `[r, d]` with orthonormal rows, held as the product mix `[r, r]` · rows `[r, d]`. */
export interface FactoredFrame {
  readonly mix: Matrix;
  readonly rows: Matrix;
}

/** Rounding errors in VᵀV are about 1e-16 times `amplification`; this keeps them near 1e-11 at worst. */
const LARGEST_AMPLIFICATION = 1e5;
const ATTEMPTS = 3;
/** Q is a running product, whose rounding errors would add up: it is made orthogonal again this often. */
const REFRESH_EVERY = 16;

/**
 * Solves min ‖V S − T‖ over V `[d, r]` with orthonormal columns, V = polar(T Sᵀ), for a series of targets T that
 * change little from one to the next.
 *
 * T Sᵀ is too ill-conditioned to square. But with Q the last target's right singular vectors, the columns of
 * Y = T Sᵀ Q are roughly orthogonal, however different their lengths, and Cholesky's accuracy does not depend on the
 * lengths. So YᵀY = L Lᵀ is safe, all work of size d is matrix products, and Jacobi only sees the small L.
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
    if (++this.#calls % REFRESH_EVERY === 0) this.#right = qr(this.#right).q;
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      await multiplyInto(rows, await multiply(this.#right, this.#coordinates, { transposeA: true }), target);
      const gram = await multiply(rows, rows, { transposeB: true });
      const factors = choleskyWithInverse(gram);
      if (!factors) break;
      // L J = X Σ for a rotation J, so that Y = (Y L⁻ᵀ J) Σ Xᵀ and Vᵀ = Q X Jᵀ L⁻¹ Yᵀ.
      const { values, rows: scaled } = orthogonalizeRows(transpose(factors.lower));
      if (!(values.at(-1)! > 1e-25 * values[0])) break;
      this.#right = await multiply(this.#right, scaleColumns(transpose(scaled), values.map((value) => 1 / value)));
      // A poor Q still yields a better one for the next attempt.
      if (!(amplification(gram, factors.inverse) < LARGEST_AMPLIFICATION)) continue;
      const turn = await multiply(scaled, factors.inverse, { transposeB: true }); // Jᵀ
      return { mix: await multiply(await multiply(this.#right, turn), factors.inverse), rows };
    }
    const { left, right } = await svd(
      await multiply(target, this.#coordinates, { transposeA: true, transposeB: true }),
    );
    this.#right = right;
    return { mix: right, rows: transpose(left) };
  }
}

/** ‖L⁻¹ D‖², D holding the lengths of Y's columns: r if they are orthogonal, and more the nearer to dependent. */
function amplification(gram: Matrix, inverse: Matrix): number {
  const r = gram.shape[0];
  const lengths = new Float64Array(r).map((_, i) => Math.sqrt(gram.data[i * (r + 1)]));
  return squaredNorm(scaleColumns(inverse, lengths));
}
