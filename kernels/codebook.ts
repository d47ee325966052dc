/** The arguments of the two kernels that quantize several neighbouring weights to one codeword. */
import type { Tensor } from "./tensor.ts";

/** A run is this many neighbouring weights of a row. It holds one codeword or two, and is always rounded as a whole. */
export const RUN_LENGTH = 8;

/** The number of trial scales that `Backend.fitCodewords` takes for each group. */
export const CODEWORD_TRIALS = 8;

/**
 * A table of positive vectors. A quantized weight is scale · sign · one element of a codeword.
 *
 * Each weight keeps its own sign, where zero counts as positive. If that breaks the rule `evenSigns`, the sign is
 * flipped at the run's first weight with the smallest importance · |weight|. Given the signs, the codeword is the first
 * one with the smallest sum of importance · error².
 */
export interface Codebook {
  /** `[count, 4]` or `[count, 8]` */
  readonly codewords: Tensor;
  /** Whether each run must have an even number of negative signs. */
  readonly evenSigns: boolean;
}

/** Candidate scales ("trials") for each quantization group of a weight. A group is at most four whole runs of a row. */
export interface CodewordTrials extends Codebook {
  /** `[rows, width]` */
  readonly weight: Tensor;
  /** `[width]`: the factor on each column's squared error. */
  readonly importance: Tensor;
  /** `[groups, CODEWORD_TRIALS]`. No scale is negative. */
  readonly scales: Tensor;
}

/** Whole runs of a weight's columns, transposed to `[columns, outputs]` like `Columns`. */
export interface CodewordColumns extends Codebook {
  readonly targets: Tensor;
  readonly weights: Tensor;
  /** As in `Columns`. Without it, each run is rounded on its own. */
  readonly feedback?: Tensor;
  /** `[columns, outputs]`. The columns of a run have the same scale. */
  readonly scales: Tensor;
  /** `[columns]` or `[columns, 1]`: the factor on each column's squared error. */
  readonly importance: Tensor;
}
