import type { Matrix } from "../../base/array.ts";
import { RotationFile } from "../arrays.ts";

/** The arrays that the select stage stores for one rotation. */
export type Selection = {
  /** U, `[width, count]`. Its columns are the selected activations, and then the norms' means under `--norm-means`. */
  readonly selected: Matrix;
  /** `[winners]`. Entry B − 1 is the probe's miss probability q̂ with a budget of B. */
  readonly missProbability: Matrix;
};

/** The file of the select stage. */
export const SELECTION = new RotationFile<Selection>("selection.safetensors");

/** What the select stage reports about one rotation. */
export interface SelectionSummary {
  /** The number of selected activations. It does not count the means that `--norm-means` adds. */
  readonly selected: number;
  /** The number of distinct activations that won at least one of the probe's directions. */
  readonly winners: number;
  /** The share q̂ of directions whose winner was not selected. It is present only if the probe made the selection. */
  readonly missProbability?: number;
  /** The `selectionBound` that follows from q̂. */
  readonly bound?: number;
}

/** The summary of the select stage, which has an entry for each rotation that is learned. */
export interface SelectSummary {
  readonly rotations: Record<string, SelectionSummary>;
}
