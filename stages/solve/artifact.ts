import type { Matrix } from "../../base/array.ts";
import { RotationFile } from "../arrays.ts";

/** The arrays that the solve stage stores for one rotation. */
export type SolutionArrays = {
  /** V, `[width, rank]`, with orthonormal columns. The rotation should map Q_U to it. */
  readonly frame: Matrix;
  /** `[iterations + 1, 4]`. Each row has the objective, the primal residual, the dual residual and the penalty. */
  readonly trace: Matrix;
  /** `[checks, 2]`, under `--iterate checked`. Each row has an iteration and the value of `rangeCheck` there. */
  readonly checks?: Matrix;
};

/** The file of the solve stage. */
export const SOLUTION = new RotationFile<SolutionArrays>("solution.safetensors");

/** The summary of the solve stage, which has an entry for each rotation that is learned. */
export interface SolveSummary {
  readonly rotations: Record<string, {
    /** The number of iterations that ran. */
    iterations: number;
    /** The iteration whose V was kept. 0 is the starting point. */
    best: number;
    /** The objective at the starting point. */
    initial: number;
    /** The objective of the V that was kept. */
    objective: number;
  }>;
}
