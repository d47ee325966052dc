import { lengthOf, type NdArray, range, rowsOf, stackRows } from "../../base/array.ts";

/** The length of the longest activation, where the means have length 1 on average. */
const WINNER_LENGTH = 1.5;

/** A norm's mean bare output, and ‖W‖_F of the weights that read it. */
export interface NormMean {
  readonly mean: Float32Array;
  readonly readerNorm: number;
}

/**
 * Some `activations` `[n, width]` and then each norm's mean, as rows, the longest mean first. The quantizers see normalized
 * inputs, whose largest shared part is their mean, so each counts, weighted by √‖W‖_F. The activations stand for the first
 * token.
 */
export function anchorRows(norms: readonly NormMean[], activations: NdArray): NdArray {
  const weighted = norms.map(({ mean, readerNorm }) => mean.map((value) => value * Math.sqrt(readerNorm)));
  const meanLength = weighted.reduce((sum, row) => sum + lengthOf(row), 0) / weighted.length;
  const means = weighted.map((row) => divided(row, meanLength)).sort((a, b) => lengthOf(b) - lengthOf(a));
  const rows = range(activations.shape[0]).map((i) => rowsOf(activations, i, i + 1).data);
  const longest = rows.reduce((most, row) => Math.max(most, lengthOf(row)), 0);
  return stackRows([...rows.map((row) => divided(row, longest / WINNER_LENGTH)), ...means], activations.shape[1]);
}

function divided(row: Float32Array, divisor: number): Float32Array {
  return row.map((value) => value / (divisor || 1));
}
