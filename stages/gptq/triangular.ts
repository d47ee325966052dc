/** A blocked Cholesky factorization and its triangular solves, on matrices that stay on the device. */
import { diagonalOf, type Matrix, spans, toF32, toF64 } from "../../base/array.ts";
import type { Backend } from "../../kernels/backend.ts";
import { choleskyWithInverse } from "../../kernels/linalg/factorizations.ts";
import { transpose } from "../../kernels/linalg/matrix.ts";
import type { Tensor } from "../../kernels/tensor.ts";
import { compute, evaluate } from "../../kernels/transfer.ts";

/** The rows `start` to `end` of a lower triangular matrix, up to the diagonal and transposed: `[end, end − start]`. */
export interface Panel {
  readonly start: number;
  readonly end: number;
  readonly tensor: Tensor;
}

/**
 * The lower part of a square matrix on the device, with whole tiles on the diagonal. Since the panels are transposed,
 * any run of a panel's columns lies together in memory, and one product can take it.
 */
export class LowerPanels implements Disposable {
  private constructor(readonly backend: Backend, readonly panels: readonly Panel[]) {}

  /** The panels of `matrix` with its rows and columns in the given `order`, a vector of indices. */
  static async gather(
    backend: Backend,
    matrix: Tensor,
    order: Tensor,
    runs: readonly [start: number, end: number][] = runsOf(matrix.shape[0]),
  ): Promise<LowerPanels> {
    const panels = await Array.fromAsync(runs, async ([start, end]) => {
      const rows = backend.rows(order, start, end);
      const columns = backend.rows(order, 0, end);
      const tensor = await evaluate(
        backend,
        (graph) => graph.gather(graph.transpose(graph.gather(matrix, rows)), columns),
      );
      return { start, end, tensor };
    });
    return new LowerPanels(backend, panels);
  }

  /** The columns `start` to `end` of panel k, transposed. */
  part(k: number, start: number, end: number): Tensor {
    return this.backend.rows(this.panels[k].tensor, start, end);
  }

  /** The transpose of panel k's tile on the diagonal. */
  corner(k: number): Tensor {
    return this.part(k, this.panels[k].start, this.panels[k].end);
  }

  [Symbol.dispose](): void {
    for (const { tensor } of this.panels) tensor[Symbol.dispose]();
  }
}

/** The start and end of each panel of a matrix. A wide matrix gets larger panels, which need fewer calls. */
export function runsOf(width: number): [number, number][] {
  return spans(width, width > 2048 ? 256 : 128);
}

/** A GPU subtracts this many finished panels from each earlier panel in one product, which saves launches. */
const PANELS_PER_UPDATE = 8;

/**
 * H = Gᵀ G with G lower triangular: a Cholesky factorization from the last column back. All but the factoring of the
 * diagonal tiles is matrix products.
 */
export class Factor implements Disposable {
  /** G's diagonal, `[size, 1]` for each panel. */
  readonly diagonal: Tensor[] = [];
  /** The inverse of each of G's tiles on the diagonal. */
  readonly #inverses: Tensor[] = [];

  private constructor(readonly backend: Backend, readonly lower: LowerPanels) {}

  /**
   * Turns `hessian` into G in place, and owns it from then on. Returns undefined if a pivot is below `minPivot`,
   * because f32 rounding can leave a singular Hessian with tiny positive pivots.
   */
  static async of(backend: Backend, hessian: LowerPanels, minPivot: number): Promise<Factor | undefined> {
    using resources = new DisposableStack();
    const factor = resources.use(new Factor(backend, hessian));
    const groupSize = backend.capabilities.separateMemory ? PANELS_PER_UPDATE : hessian.panels.length;
    for (const [k, { start }] of [...hessian.panels.entries()].reverse()) {
      const corner = hessian.corner(k);
      const tile = await factorOnDevice(backend, corner, minPivot) ?? await factorOnHost(backend, corner, minPivot);
      if (!tile) return undefined;
      using upper = tile.upper;
      factor.diagonal[k] = tile.diagonal;
      factor.#inverses[k] = tile.inverse;
      await backend.copy(corner, upper);
      if (start === 0) continue;
      const firstInGroup = k - k % groupSize;
      await factor.#eliminate(hessian, k, start, firstInGroup);
      if (k === firstInGroup) await factor.#subtractGroup(k, k + groupSize);
    }
    // The device marks a bad pivot by a zero and goes on, so that one read-back serves all tiles.
    const { diagonal } = await compute(backend, (graph) => ({ diagonal: graph.concat(factor.diagonal, 0) }));
    if (!diagonal.data.every((root) => root > 0)) return undefined;
    resources.move();
    return factor;
  }

  /** Replaces the lower part of a matrix B by the lower part of G⁻ᵀ B, which does not depend on B's upper part. */
  async solveLower(matrix: LowerPanels): Promise<void> {
    for (const [k, { end }] of [...matrix.panels.entries()].reverse()) await this.#eliminate(matrix, k, end);
  }

  /** Replaces `matrix` `[size, any]` by G⁻ᵀ times it. */
  async solveTransposed(matrix: Tensor): Promise<void> {
    const { backend, lower } = this;
    for (const [k, { start, end }] of [...lower.panels.entries()].reverse()) {
      const rows = backend.rows(matrix, start, end);
      using solved = await this.#product(this.#inverses[k], rows, true);
      await backend.copy(rows, solved);
      if (start > 0) await backend.gemm(backend.rows(matrix, 0, start), lower.part(k, 0, start), solved, SUBTRACT);
    }
  }

  /** Replaces `matrix` `[size, any]` by H⁻¹ times it. */
  async solve(matrix: Tensor): Promise<void> {
    const { backend, lower } = this;
    await this.solveTransposed(matrix);
    for (const [k, { start, end }] of lower.panels.entries()) {
      const rows = backend.rows(matrix, start, end);
      using rightSide = await evaluate(backend, () => rows);
      const options = { ...SUBTRACT, transposeA: true };
      if (start > 0) await backend.gemm(rightSide, lower.part(k, 0, start), backend.rows(matrix, 0, start), options);
      using solved = await this.solveTile(k, rightSide);
      await backend.copy(rows, solved);
    }
  }

  /** The inverse of G's k-th tile on the diagonal, times `matrix`. */
  solveTile(k: number, matrix: Tensor): Promise<Tensor> {
    return this.#product(this.#inverses[k], matrix);
  }

  [Symbol.dispose](): void {
    for (const part of [this.lower, ...this.diagonal, ...this.#inverses]) part?.[Symbol.dispose]();
  }

  /**
   * One step of back substitution with Gᵀ. It solves the first `columns` of panel k, and updates the earlier panels
   * from `firstUpdated` on.
   */
  async #eliminate(matrix: LowerPanels, k: number, columns: number, firstUpdated = 0): Promise<void> {
    const { backend, lower } = this;
    using solved = await this.#product(matrix.part(k, 0, columns), this.#inverses[k]);
    await backend.copy(matrix.part(k, 0, columns), solved);
    for (const { start, end, tensor } of matrix.panels.slice(firstUpdated, k)) {
      await backend.gemm(tensor, matrix.part(k, 0, end), lower.part(k, start, end), { ...SUBTRACT, transposeB: true });
    }
  }

  /** Updates all panels before `first` for the finished panels from `first` up to `after`. */
  async #subtractGroup(first: number, after: number): Promise<void> {
    const { backend, lower } = this;
    const columns = lower.panels[first].start;
    const parts = lower.panels.slice(first, after).map(({ tensor }) => backend.rows(tensor, 0, columns));
    using joined = await evaluate(backend, (graph) => graph.concat(parts, 1));
    const options = { ...SUBTRACT, transposeB: true };
    for (const { start, end, tensor } of lower.panels.slice(0, first)) {
      await backend.gemm(tensor, backend.rows(joined, 0, end), backend.rows(joined, start, end), options);
    }
  }

  /** a · b, or aᵀ · b for a square a. */
  async #product(a: Tensor, b: Tensor, transposeA = false): Promise<Tensor> {
    const result = this.backend.zeros([a.shape[0], b.shape[1]]);
    await this.backend.gemm(result, a, b, { transposeA });
    return result;
  }
}

const SUBTRACT = { alpha: -1, beta: 1 };

/** A factored tile on the diagonal: Gᵀ as `upper`, G⁻¹ as `inverse`, and G's `diagonal` `[size, 1]`. */
type FactoredTile = Record<"upper" | "inverse" | "diagonal", Tensor>;

/** Factors a tile in f32 and reads nothing back. It gives undefined if the back end cannot do that. */
async function factorOnDevice(backend: Backend, corner: Tensor, minPivot: number): Promise<FactoredTile | undefined> {
  const factored = await backend.cholesky?.(corner, minPivot);
  if (!factored) return undefined;
  using lower = factored.lower;
  const upper = await evaluate(backend, (graph) => graph.transpose(lower));
  return { upper, inverse: factored.inverse, diagonal: factored.diagonal };
}

/** Factors a tile in f64. It gives undefined if a pivot is below `minPivot`. */
async function factorOnHost(backend: Backend, corner: Tensor, minPivot: number): Promise<FactoredTile | undefined> {
  // Reversing all elements reverses rows and columns, which turns L Lᵀ into the upper times lower that is wanted.
  const tile = choleskyWithInverse(reversed(transpose(toF64(await backend.view(corner)))));
  if (!tile || diagonalOf(tile.lower).some((root) => root ** 2 < minPivot)) return undefined;
  const upper = toF32(reversed(tile.lower));
  return {
    upper: backend.upload(upper),
    inverse: backend.upload(toF32(reversed(transpose(tile.inverse)))),
    diagonal: backend.upload({ data: Float32Array.from(diagonalOf(upper)), shape: [corner.shape[0], 1] }),
  };
}

function reversed({ data, shape }: Matrix): Matrix {
  return { data: data.slice().reverse(), shape };
}
