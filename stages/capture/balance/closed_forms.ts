/**
 * The closed forms of the balance. A layer y = Wx is unchanged if x is multiplied by T and W by T⁻¹. If a Hadamard
 * transform follows T, then rounding either side adds noise to y in proportion to tr(T Σ Tᵀ) · tr(T⁻ᵀ G T⁻¹). Here Σ is
 * the second moment of x, called `moment` below, and G = WᵀW is called `gram`. These functions minimize that product.
 */
import type { Matrix } from "../../../base/array.ts";
import { multiplySync, scaleColumns, symmetricEigen } from "../../../kernels/linalg/mod.ts";

/** Diagonal entries and eigenvalues count as at least this share of their mean, which bounds T's condition number. */
const FLOOR = 1e-4;

/** A balance as two full matrices. */
export interface Balance {
  /** T, which multiplies the activations. */
  readonly forward: Matrix;
  /** T⁻ᵀ, which multiplies each row of the weight. */
  readonly dual: Matrix;
}

/** Gives the best diagonal T, with the entries tᵢ = (Gᵢᵢ / Σᵢᵢ)^¼, scaled so that x keeps its energy. */
export function diagonalBalance(momentDiagonal: ArrayLike<number>, gramDiagonal: ArrayLike<number>): Float64Array {
  const meanSquares = withFloor(momentDiagonal, FLOOR);
  const columnEnergies = withFloor(gramDiagonal, FLOOR);
  const factors = meanSquares.map((meanSquare, i) => (columnEnergies[i] / meanSquare) ** 0.25);
  const energyAfter = sum(meanSquares.map((meanSquare, i) => meanSquare * factors[i] ** 2));
  const normalizer = Math.sqrt(sum(meanSquares) / energyAfter);
  return factors.map((factor) => factor * normalizer);
}

/** Gives the best full matrix, T = (G^½ Σ G^½)^−¼ G^½. It makes the two sides equal: T Σ Tᵀ = T⁻ᵀ G T⁻¹. */
export function denseBalance(moment: Matrix, gram: Matrix): Balance {
  const gramPower = matrixPowers(gram, FLOOR);
  const gramRoot = gramPower(0.5);
  const flooredMoment = matrixPowers(moment, FLOOR)(1);
  // Both factors of this product have been floored, so its eigenvalues may be as small as the floor's square.
  const productPower = matrixPowers(multiplySync(multiplySync(gramRoot, flooredMoment), gramRoot), FLOOR ** 2);
  return {
    forward: multiplySync(productPower(-0.25), gramRoot),
    dual: multiplySync(productPower(0.25), gramPower(-0.5)),
  };
}

/**
 * Gives the `denseBalance` of one attention head, divided by the mean square of Tx to the given `power`. All heads
 * share the quantization scale of a row of o, so their sizes relative to each other matter, and `power` sets those.
 */
export function headBalance(moment: Matrix, gram: Matrix, power: number): Balance {
  const { forward, dual } = denseBalance(moment, gram);
  // This is tr(T Σ Tᵀ), the expected squared norm of Tx.
  const energy = sum(multiplySync(forward, moment).data.map((value, i) => value * forward.data[i]));
  const factor = energy > 0 ? (forward.shape[0] / energy) ** power : 1;
  return { forward: scaled(forward, factor), dual: scaled(dual, 1 / factor) };
}

/** Multiplies a matrix by a number. */
export function scaled({ data, shape }: Matrix, factor: number): Matrix {
  return { data: data.map((value) => value * factor), shape };
}

/** Factors a symmetric matrix once, floors its eigenvalues, and returns a function that gives any power of it. */
function matrixPowers(symmetric: Matrix, floor: number): (exponent: number) => Matrix {
  const { values, vectors } = symmetricEigen(symmetric);
  const eigenvalues = withFloor(values, floor);
  return (exponent) => {
    const scaledVectors = scaleColumns(vectors, eigenvalues.map((value) => value ** exponent));
    return multiplySync(scaledVectors, vectors, { transposeB: true });
  };
}

/** Raises each value to at least `floor` times their mean. Values that are all zero become ones. */
function withFloor(values: ArrayLike<number>, floor: number): Float64Array {
  const copy = Float64Array.from(values);
  const minimum = floor * sum(copy) / copy.length;
  return minimum > 0 ? copy.map((value) => Math.max(value, minimum)) : copy.fill(1);
}

function sum(values: Float64Array): number {
  return values.reduce((total, value) => total + value, 0);
}
