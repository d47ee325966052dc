import type { Matrix } from "../../base/array.ts";
import { multiply, squaredNorm } from "../../kernels/linalg/mod.ts";
import { AdmmState } from "./admm_state.ts";
import { BestIterate, type Check } from "./best_iterate.ts";

/** Which loss ADMM minimizes, how it sets its penalty ρ, and when it stops. */
export interface Schedule {
  /** The first penalty. By default it is the `initialPenalty` of the activations under the starting V. */
  readonly penalty?: number;
  /** The number of iterations between adjustments of the penalty. By default the penalty is fixed. */
  readonly balanceEvery?: number;
  readonly minIterations: number;
  readonly maxIterations: number;
  /** From `minIterations` on, the solver stops as soon as both residuals are below this. */
  readonly tolerance: number;
  /** With false, the loss is ‖VS‖₄⁴. That suits a symmetric quantizer, which has no zero point to absorb a mean. */
  readonly centred?: boolean;
}

/** The paper's schedule for R1. */
export const R1_SCHEDULE: Schedule = { balanceEvery: 20, minIterations: 300, maxIterations: 1000, tolerance: 1e-4 };

/** The paper's schedule for each R2. */
export const R2_SCHEDULE: Schedule = { penalty: 10, minIterations: 300, maxIterations: 300, tolerance: 0 };

/** The paper's lower bound on the penalty. */
const MIN_PENALTY = 1e-8;
/** As in the paper, the penalty is adjusted if one residual is this many times the other. */
const RESIDUAL_IMBALANCE = 10;
/** One adjustment multiplies or divides the penalty by this. */
const PENALTY_STEP = 1.25;

/** The result of `solveAdmm`. */
export interface Solution {
  /** The best iterate V, `[width, rank]`. */
  readonly frame: Matrix;
  /**
   * `[iterations + 1, 4]`. Each row has the objective, the primal residual, the dual residual and the penalty of one
   * iteration. Row 0 is the starting point.
   */
  readonly trace: Matrix;
  /** The iteration that gave `frame`. */
  readonly best: number;
  /** `[checks, 2]`, if there was a check. Each row has an iteration and the check's value there. */
  readonly checks?: Matrix;
}

/**
 * Minimizes ‖CVS‖₄⁴ over all V `[width, rank]` with orthonormal columns, starting from V = `start`. S is `coordinates`
 * `[rank, selected]`, and C subtracts each column's mean. If the rank is 0, no iteration runs.
 *
 * It returns the iterate with the lowest objective. If a `check` is given, it returns the iterate that does best on
 * that instead, and stops early once the check has stopped improving.
 */
export async function solveAdmm(
  start: Matrix,
  coordinates: Matrix,
  schedule: Schedule,
  onIteration?: () => void,
  check?: Check,
): Promise<Solution> {
  const rank = start.shape[1];
  const maxIterations = rank > 0 ? schedule.maxIterations : 0;
  using state = await AdmmState.at(start, coordinates, schedule.centred);
  const firstPenalty = schedule.penalty ?? await initialPenalty(await multiply(start, coordinates));
  let penalty = firstPenalty;
  const initialObjective = state.updateDuals().objective;
  const trace = [[initialObjective, 0, 0, penalty]];
  const best = await BestIterate.startingAt(start, initialObjective, check);

  for (let iteration = 1; iteration <= maxIterations; iteration++) {
    const { centredChange, rotatedChange } = state.updateCopies(penalty);
    const frame = await state.updateFrame();
    const { primalResidual, objective } = state.updateDuals();
    const dualResidual = penalty * Math.max(rotatedChange, centredChange);
    trace.push([objective, primalResidual, dualResidual, penalty]);
    await best.consider(iteration, frame, objective);
    onIteration?.();

    if (best.checksHaveStalled(schedule.minIterations)) break;
    const hasConverged = Math.max(primalResidual, dualResidual) < schedule.tolerance;
    if (hasConverged && iteration >= schedule.minIterations) break;
    if (schedule.balanceEvery && iteration % schedule.balanceEvery === 0) {
      const newPenalty = balancePenalty(penalty, primalResidual, dualResidual, firstPenalty);
      state.rescaleDuals(penalty / newPenalty);
      penalty = newPenalty;
    }
  }

  const solution = { frame: await best.frame(), trace: matrixOf(trace), best: best.iteration };
  if (!check) return solution;
  return { ...solution, checks: matrixOf(best.checks.map(({ iteration, value }) => [iteration, value])) };
}

/** Gives the paper's first penalty for R1, which is 10 times the mean square of the entries of CU. */
export async function initialPenalty(activations: Matrix): Promise<number> {
  const width = activations.shape[0];
  const ones = { data: new Float64Array(width).fill(1), shape: [1, width] };
  const columnSums = await multiply(ones, activations);
  const centredEnergy = squaredNorm(activations) - squaredNorm(columnSums) / width;
  return Math.max(10 * centredEnergy / Math.max(activations.data.length, 1), MIN_PENALTY);
}

/**
 * Gives the next penalty by residual balancing, within the paper's bounds. The penalty rises if the primal residual is
 * far above the dual residual, and falls in the opposite case.
 */
export function balancePenalty(penalty: number, primal: number, dual: number, firstPenalty: number): number {
  let next = penalty;
  if (primal > RESIDUAL_IMBALANCE * dual) next = penalty * PENALTY_STEP;
  else if (dual > RESIDUAL_IMBALANCE * primal) next = penalty / PENALTY_STEP;
  const maxPenalty = Math.max(10 * firstPenalty, 1e-3);
  return Math.min(Math.max(next, MIN_PENALTY), maxPenalty);
}

function matrixOf(rows: readonly number[][]): Matrix {
  return { data: new Float64Array(rows.flat()), shape: [rows.length, rows[0].length] };
}
