import type { Matrix } from "../../base/array.ts";
import { RotationFile } from "../arrays.ts";

/** What ADMM found for a rotation. */
export type Solved = {
  /** V, `[width, rank]`: where the rotation should send Q_U. */
  readonly frame: Matrix;
  /** `[iterations + 1, 4]`: the objective, the primal and the dual residual, and the penalty. */
  readonly trace: Matrix;
  /** With `--iterate checked`, `[checks, 2]`: an iteration, and its `rangeCheck`. */
  readonly checks?: Matrix;
};

/** solve's file. */
export const SOLUTION = new RotationFile<Solved>("solution.safetensors");

/** How ADMM went for each rotation: its iterations, the best of them, and the objective at the start and there. */
export interface SolveSummary {
  readonly rotations: Record<string, { iterations: number; best: number; initial: number; objective: number }>;
}
