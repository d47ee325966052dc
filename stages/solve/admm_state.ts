import { type Matrix, range } from "../../base/array.ts";
import { sharedMemory, WasmModule } from "../../kernels/cpu/wasm_module.ts";
import { type FactoredFrame, multiply, multiplyInto, Procrustes } from "../../kernels/linalg/mod.ts";
import { ADMM_MODULE, type AdmmKernels, RowThreads, threadsFor } from "./row_threads.ts";

/**
 * The number of unused elements after each array. The SIMD kernels touch a few elements past a row, and the others keep
 * the arrays from starting at the same position in the CPU's cache.
 */
const PADDING = 72;

/** The kernels leave this many sums for each row. */
const SUMS_PER_ROW = 3;
/** Each thread of the kernels needs this many rows to work in. */
const WORK_ROWS = 3;

/**
 * The variables and the update steps of ADMM. It minimizes ‖Z‖₄⁴ subject to W = VS, Z = CW and VᵀV = I, where C
 * subtracts each column's mean. Each variable is stored transposed, as `[selected, width]`, in the memory of a
 * WebAssembly module whose kernels update it in place.
 */
export class AdmmState implements Disposable {
  /** VS, the selected activations under the current V. */
  readonly image: Matrix;
  /** W, the copy of VS that is free of the constraint on V. */
  readonly rotated: Matrix;
  /** Z, the copy of CW on which the loss is minimized. */
  readonly centred: Matrix;
  /** Λ, the scaled dual of VS = W. */
  readonly rotatedDual: Matrix;
  /** Γ, the scaled dual of CW = Z. */
  readonly centredDual: Matrix;
  /** W − Λ, which the next VS should be close to. */
  readonly #target: Matrix;
  /** `[selected, SUMS_PER_ROW]` */
  readonly #sums: Float64Array;
  /** S. */
  readonly #coordinates: Matrix;
  readonly #procrustes: Procrustes;
  readonly #threads: RowThreads;

  private constructor(width: number, coordinates: Matrix, centred: boolean) {
    const module = new WasmModule<AdmmKernels>(ADMM_MODULE, sharedMemory());
    const [, selected] = coordinates.shape;
    const shape = [selected, width];
    const size = selected * width;
    // The module allocates all its arrays in one call: six matrices, the sums, and each thread's rows.
    const workLengths = range(threadsFor(shape)).map(() => WORK_ROWS * width);
    const lengths = [...Array(6).fill(size), SUMS_PER_ROW * selected, ...workLengths].map((length) => length + PADDING);
    const arrays = module.arrays<Float64Array>(Float64Array, ...lengths);
    const matrices = arrays.splice(0, 6).map((data) => ({ data: data.subarray(0, size), shape }));
    const [sums, ...workRows] = arrays;
    [this.image, this.rotated, this.centred, this.rotatedDual, this.centredDual, this.#target] = matrices;
    this.#sums = sums.subarray(0, SUMS_PER_ROW * selected);
    this.#coordinates = coordinates;
    this.#procrustes = new Procrustes(coordinates, width);
    const addresses = [...matrices.map(({ data }) => data.byteOffset), sums.byteOffset];
    const layouts = workRows.map(({ byteOffset }) => [...addresses, byteOffset, width, Number(centred)]);
    this.#threads = new RowThreads(module, selected, layouts);
  }

  /**
   * Starts from V = `start` `[width, rank]`, with W = VS, Z = CW and duals of zero. S is `coordinates`
   * `[rank, selected]`. Unless the loss is `centred`, C is the identity.
   */
  static async at(start: Matrix, coordinates: Matrix, centred = true): Promise<AdmmState> {
    const image = await multiply(coordinates, start, { transposeA: true, transposeB: true });
    const state = new AdmmState(start.shape[0], coordinates, centred);
    state.image.data.set(image.data);
    state.#threads.run("start");
    return state;
  }

  /**
   * Sets each entry of Z to the root z of 4z³ + ρ(z − a), where a is that entry of CW + Γ and ρ is the penalty. That is
   * the proximal step of the loss. It then sets W to (I − C/2)(VS + Λ + C(Z − Γ)), and returns the norms of both changes.
   */
  updateCopies(penalty: number): { centredChange: number; rotatedChange: number } {
    this.#threads.run("updateCopies", penalty);
    const [centredChange, rotatedChange] = this.#totals().map(Math.sqrt);
    return { centredChange, rotatedChange };
  }

  /**
   * Sets V to the polar factor of (W − Λ) Sᵀ, and returns V in memory that the next call overwrites. Call it after
   * `updateCopies`. On real models S has a condition number of up to 3e5, so the polar factor must not be computed
   * from a plain Gram matrix, which would square that number.
   */
  async updateFrame(): Promise<FactoredFrame> {
    const frame = await this.#procrustes.solve(this.#target);
    const coefficients = await multiply(this.#coordinates, frame.coefficients, { transposeA: true });
    await multiplyInto(this.image, coefficients, frame.rows);
    return frame;
  }

  /**
   * Adds VS − W to Λ, and CW − Z to Γ, which at the start changes nothing. Returns the primal residual, which is the
   * larger norm of those two, and the loss of the current V, which is ‖CVS‖₄⁴.
   */
  updateDuals(): { primalResidual: number; objective: number } {
    this.#threads.run("updateDuals");
    const [rotatedGap, centredGap, objective] = this.#totals();
    return { primalResidual: Math.sqrt(Math.max(rotatedGap, centredGap)), objective };
  }

  /** Multiplies Λ and Γ by `ratio`. The old penalty divided by the new one leaves the unscaled duals unchanged. */
  rescaleDuals(ratio: number): void {
    if (ratio === 1) return;
    for (const { data } of [this.rotatedDual, this.centredDual]) {
      for (let i = 0; i < data.length; i++) data[i] *= ratio;
    }
  }

  [Symbol.dispose](): void {
    this.#threads[Symbol.dispose]();
  }

  /** Adds up each of the rows' sums, in the order of the rows. */
  #totals(): number[] {
    const totals = Array<number>(SUMS_PER_ROW).fill(0);
    for (let i = 0; i < this.#sums.length; i++) totals[i % SUMS_PER_ROW] += this.#sums[i];
    return totals;
  }
}
