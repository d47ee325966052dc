import type { Matrix } from "../../base/array.ts";
import { WasmModule } from "../../kernels/cpu/wasm_module.ts";
import { type FactoredFrame, type Kernels, multiply, multiplyInto, Procrustes } from "../../kernels/linalg/mod.ts";

type AdmmKernels = Kernels<
  "setCentred" | "updateCentred" | "updateRotated" | "updateDuals" | "centre" | "objective" | "scale"
>;

/**
 * The number of unused elements after each array. The SIMD kernels touch one element past a row of odd length, and the
 * other elements keep the arrays from starting at the same position in the CPU's cache.
 */
const PADDING = 72;

/**
 * The variables and the update steps of ADMM. It minimizes ‖Z‖₄⁴ subject to W = VS, Z = CW and VᵀV = I, where C
 * subtracts each column's mean. Each variable is stored transposed, as `[selected, width]`, in the memory of a
 * WebAssembly module whose kernels update it in place.
 */
export class AdmmState {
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
  /** The addresses of two rows of working memory for `updateCentred`. */
  readonly #scratchRows: number[];
  /** S. */
  readonly #coordinates: Matrix;
  readonly #procrustes: Procrustes;
  readonly #kernels: AdmmKernels;

  private constructor(width: number, coordinates: Matrix) {
    const module = new WasmModule<AdmmKernels>("linalg_admm");
    const shape = [coordinates.shape[1], width];
    const size = shape[0] * width;
    // The module allocates all its arrays in one call: two rows, and then six matrices.
    const lengths = [width, width, ...Array(6).fill(size)].map((length) => length + PADDING);
    const [firstRow, secondRow, ...arrays] = module.arrays<Float64Array>(Float64Array, ...lengths);
    const matrices = arrays.map((data) => ({ data: data.subarray(0, size), shape }));
    this.image = matrices[0];
    this.rotated = matrices[1];
    this.centred = matrices[2];
    this.rotatedDual = matrices[3];
    this.centredDual = matrices[4];
    this.#target = matrices[5];
    this.#scratchRows = [firstRow.byteOffset, secondRow.byteOffset];
    this.#coordinates = coordinates;
    this.#procrustes = new Procrustes(coordinates, width);
    this.#kernels = module.call;
  }

  /**
   * Starts from V = `start` `[width, rank]`, with W = VS, Z = CW and duals of zero. S is `coordinates`
   * `[rank, selected]`. Unless the loss is `centred`, C is the identity.
   */
  static async at(start: Matrix, coordinates: Matrix, centred = true): Promise<AdmmState> {
    const state = new AdmmState(start.shape[0], coordinates);
    state.#kernels.setCentred(Number(centred));
    await multiplyInto(state.image, coordinates, start, { transposeA: true, transposeB: true });
    state.rotated.data.set(state.image.data);
    state.centred.data.set(state.image.data);
    state.#kernels.centre(...addresses(state.centred), ...state.image.shape);
    return state;
  }

  /** Returns the loss of the current V, ‖CVS‖₄⁴. */
  objective(): number {
    return this.#kernels.objective(...addresses(this.image), ...this.image.shape);
  }

  /**
   * Sets each entry of Z to the root z of 4z³ + ρ(z − a), where a is that entry of CW + Γ and ρ is the penalty. This is
   * the proximal step of the loss. Returns the norm of the change in Z.
   */
  updateCentred(penalty: number): number {
    const arrays = addresses(this.centred, this.rotated, this.centredDual);
    return Math.sqrt(this.#kernels.updateCentred(...arrays, ...this.#scratchRows, ...this.image.shape, penalty));
  }

  /** Sets W to (I − C/2)(VS + Λ + C(Z − Γ)), and returns the norm of the change in W. */
  updateRotated(): number {
    const arrays = addresses(this.rotated, this.#target, this.image, this.centred, this.rotatedDual, this.centredDual);
    return Math.sqrt(this.#kernels.updateRotated(...arrays, ...this.image.shape));
  }

  /**
   * Sets V to the polar factor of (W − Λ) Sᵀ, and returns V in memory that the next call overwrites. Call it after
   * `updateRotated`. On real models S has a condition number of up to 3e5, so the polar factor must not be computed
   * from a plain Gram matrix, which would square that number.
   */
  async updateFrame(): Promise<FactoredFrame> {
    const frame = await this.#procrustes.solve(this.#target);
    const coefficients = await multiply(this.#coordinates, frame.coefficients, { transposeA: true });
    await multiplyInto(this.image, coefficients, frame.rows);
    return frame;
  }

  /** Adds VS − W to Λ, and CW − Z to Γ. Returns the primal residual, max(‖VS − W‖, ‖CW − Z‖). */
  updateDuals(): number {
    const arrays = addresses(this.rotatedDual, this.centredDual, this.image, this.rotated, this.centred);
    return Math.sqrt(this.#kernels.updateDuals(...arrays, ...this.image.shape));
  }

  /** Multiplies Λ and Γ by `ratio`. The old penalty divided by the new one leaves the unscaled duals unchanged. */
  rescaleDuals(ratio: number): void {
    for (const { data } of [this.rotatedDual, this.centredDual]) {
      this.#kernels.scale(data.byteOffset, ratio, data.length);
    }
  }
}

function addresses(...matrices: Matrix[]): number[] {
  return matrices.map(({ data }) => data.byteOffset);
}
