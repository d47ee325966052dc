/**
 * For y = W x with T applied to x and T⁻¹ to W, and a Hadamard mix after T, the rounding noise of either side costs
 * about tr(T Σ Tᵀ) · tr(T⁻ᵀ G T⁻¹), where Σ is the second moment of x and G = WᵀW. These are the T that minimize it.
 */
import type { Matrix } from "../../../base/array.ts";
import { multiplySync, scaleColumns, symmetricEigen } from "../../../kernels/linalg/mod.ts";
import type { Rope } from "../../../models/decoder.ts";

/** Diagonals and eigenvalues count as at least this share of their mean, which bounds T's condition number. */
const FLOOR = 1e-4;

/** T, and T⁻ᵀ, which the rows of a weight go through. */
export interface Balance {
  readonly forward: Matrix;
  readonly dual: Matrix;
}

/** The best diagonal, tᵢ = (Gᵢᵢ / Σᵢᵢ)^¼, scaled so that x keeps its energy. */
export function diagonalBalance(moment: ArrayLike<number>, gram: ArrayLike<number>): Float64Array {
  const [s, g] = [floored(moment), floored(gram)];
  const t = s.map((value, i) => (g[i] / value) ** 0.25);
  const scale = Math.sqrt(sum(s) / sum(s.map((value, i) => value * t[i] ** 2)));
  return t.map((value) => value * scale);
}

/** The best dense T = (G^½ Σ G^½)^−¼ G^½, for which T Σ Tᵀ = T⁻ᵀ G T⁻¹. */
export function denseBalance(moment: Matrix, gram: Matrix): Balance {
  const [root, inverseRoot] = powers(gram, FLOOR, 0.5, -0.5);
  const [flooredMoment] = powers(moment, FLOOR, 1);
  const [down, up] = powers(multiplySync(multiplySync(root, flooredMoment), root), FLOOR ** 2, -0.25, 0.25);
  return { forward: multiplySync(down, root), dual: multiplySync(up, inverseRoot) };
}

/** `denseBalance`, divided by the mean square of T x to that `power`. That sets how heads share the scale of a weight's row. */
export function headBalance(moment: Matrix, gram: Matrix, power: number): Balance {
  const { forward, dual } = denseBalance(moment, gram);
  const energy = sum(multiplySync(forward, moment).data.map((value, i) => value * forward.data[i]));
  const scale = energy > 0 ? (forward.shape[0] / energy) ** power : 1;
  return { forward: scaled(forward, scale), dual: scaled(dual, 1 / scale) };
}

/** factor · a. */
export function scaled({ data, shape }: Matrix, factor: number): Matrix {
  return { data: data.map((value) => value * factor), shape };
}

function powers(symmetric: Matrix, floor: number, ...exponents: number[]): Matrix[] {
  const { values, vectors } = symmetricEigen(symmetric);
  const kept = floored(values, floor);
  return exponents.map((exponent) =>
    multiplySync(scaleColumns(vectors, kept.map((value) => value ** exponent)), vectors, { transposeB: true })
  );
}

/** Values that are all zero say nothing, and become ones. */
function floored(values: ArrayLike<number>, floor = FLOOR): Float64Array {
  const copy = Float64Array.from(values);
  const least = floor * sum(copy) / copy.length;
  return least > 0 ? copy.map((value) => Math.max(value, least)) : copy.fill(1);
}

function sum(values: Float64Array): number {
  return values.reduce((total, value) => total + value, 0);
}

/** Averages the two channels of each RoPE pair: only a diagonal that is equal on both commutes with their turning. */
export function withinPairs(values: number[], rope: Rope | null): number[] {
  const pairs = rope?.frequencies.length ?? 0;
  return values.map((value, i) => (i < 2 * pairs ? (values[i % pairs] + values[i % pairs + pairs]) / 2 : value));
}
