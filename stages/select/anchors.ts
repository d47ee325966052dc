import { l2Norm, type NdArray, range, rowsOf, stackRows, sumOf } from "../../base/array.ts";

/**
 * The L2 norm that the largest selected activation is given, where the means have an average norm of 1. The selected
 * activations stand for the first token of a window, which is quantized badly if R1 learns from the means alone.
 */
const LARGEST_ACTIVATION_NORM = 1.5;

/** What capture measured at one of the model's norms. */
export interface NormMean {
  /** The mean over the calibration text of the activations that R1 rotates there. */
  readonly mean: Float32Array;
  /** The Frobenius norm of the weights that read those activations. */
  readonly readerNorm: number;
}

/**
 * Gives the rows that R1 learns from under `--norm-means` and `--select anchors`. They are the selected `activations`
 * `[n, width]`, followed by each norm's mean, the largest first.
 *
 * The quantizers see the outputs of norms, and a large part of such an output is its mean, which all tokens share. Each
 * mean is weighted by √‖W‖_F of its readers, so that it counts for more where an error does more harm.
 */
export function anchorRows(norms: readonly NormMean[], activations: NdArray): NdArray {
  const [count, width] = activations.shape;
  const weightedMeans = norms.map(({ mean, readerNorm }) => mean.map((value) => value * Math.sqrt(readerNorm)));
  const averageNorm = sumOf(weightedMeans, l2Norm) / weightedMeans.length;
  const scaledMeans = weightedMeans.map((mean) => divideUnlessByZero(mean, averageNorm));
  scaledMeans.sort((a, b) => l2Norm(b) - l2Norm(a));

  const rows = range(count).map((i) => rowsOf(activations, i, i + 1).data);
  const largestNorm = rows.reduce((largest, row) => Math.max(largest, l2Norm(row)), 0);
  const scaledRows = rows.map((row) => divideUnlessByZero(row, largestNorm / LARGEST_ACTIVATION_NORM));
  return stackRows([...scaledRows, ...scaledMeans], width);
}

function divideUnlessByZero(row: Float32Array, divisor: number): Float32Array {
  return row.map((value) => value / (divisor || 1));
}
