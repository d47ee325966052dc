import type { Matrix } from "../../base/array.ts";
import { RotationFile } from "../arrays.ts";

/** The two factors of one rotation's selected activations, U = Q_U S. */
export type Factors = {
  /** Q_U, `[width, rank]`, an orthonormal basis of the span of the selected activations. */
  readonly basis: Matrix;
  /** S, `[rank, selected]`, the coordinates of those activations in that basis. */
  readonly coordinates: Matrix;
};

/** The file of the reduce stage. */
export const REDUCTION = new RotationFile<Factors>("reduction.safetensors");

/** The summary of the reduce stage, which has the rank of U for each rotation that is learned. */
export interface ReduceSummary {
  readonly ranks: Record<string, number>;
}
