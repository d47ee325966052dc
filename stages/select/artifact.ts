import type { Matrix } from "../../base/array.ts";
import { RotationFile } from "../arrays.ts";

/** What select keeps for a rotation. */
export type Selection = {
  /** U, `[width, selected]`, and after those any columns of `--norm-means`. */
  readonly selected: Matrix;
  /** `[winners]`. Entry B − 1 is q̂ at the budget B. */
  readonly missProbability: Matrix;
};

/** select's file. */
export const SELECTION = new RotationFile<Selection>("selection.safetensors");

/** What select chose for each rotation that is learned. */
export interface SelectSummary {
  readonly rotations: Record<string, {
    readonly selected: number;
    /** How many activations won any direction. */
    readonly winners: number;
    /** For the probe's selection: q̂, and Theorem 1's bound. */
    readonly missProbability?: number;
    readonly bound?: number;
  }>;
}
