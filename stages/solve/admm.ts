import type { Matrix } from "../../base/array.ts";
import { type FactoredFrame, multiply, squaredNorm, zeros } from "../../kernels/linalg/mod.ts";
import { AdmmState } from "./admm_state.ts";

/** How ADMM sets its penalty ρ and when it stops. */
export interface Schedule {
  /** The first ρ. Without it, the `initialPenalty` of the activations as they are rotated at the start. */
  readonly penalty?: number;
  /** Iterations between adjustments of ρ. Without it, ρ is fixed. */
  readonly balanceEvery?: number;
  readonly minIterations: number;
  readonly maxIterations: number;
  /** From `minIterations` on, the solver stops once both residuals are below this. */
  readonly tolerance: number;
}

/** The paper's schedule for R1. */
export const GLOBAL_SCHEDULE: Schedule = { balanceEvery: 20, minIterations: 300, maxIterations: 1000, tolerance: 1e-4 };

/** The paper's schedule for each R2. */
export const LOCAL_SCHEDULE: Schedule = { penalty: 10, minIterations: 300, maxIterations: 300, tolerance: 0 };

/** What ADMM found. */
export interface Solution {
  /** V `[d, r]`: the iterate with the least objective or, if there is a `Check`, the least of that. */
  readonly frame: Matrix;
  /** `[iterations + 1, 4]`: objective, primal residual, dual residual and the penalty used. Row 0 is the start. */
  readonly trace: Matrix;
  /** The row of `trace` that belongs to `frame`. */
  readonly best: number;
  /** With a `Check`, `[checks, 2]`: the iterations at which it was made, and what it gave. */
  readonly checks?: Matrix;
}

/** How well an iterate V does by another measure than the objective. Less is better. */
export type Check = (frame: Matrix) => Promise<number>;

/**
 * Checks come at iterations that grow by this factor, until so many times the best one's. The check often rises before it
 * falls, so they go on for at least this share of `minIterations`. A later iterate must be better by the `margin`.
 */
const CHECKING = { growth: 1.3, patience: 2, least: 0.4, margin: 0.005 };

const SMALLEST_PENALTY = 1e-8;

/**
 * Minimizes ‖C V S‖₄⁴ over V `[d, r]` with orthonormal columns, from V = `start`. S is `coordinates` `[r, B]`, and C
 * subtracts each column's mean. With r = 0 there is nothing to choose, and no iteration runs.
 */
export async function solveAdmm(
  start: Matrix,
  coordinates: Matrix,
  schedule: Schedule,
  onIteration?: () => void,
  check?: Check,
): Promise<Solution> {
  const [width, rank] = start.shape;
  const state = await AdmmState.at(start, coordinates);
  const firstPenalty = schedule.penalty ?? await initialPenalty(await multiply(start, coordinates));
  let penalty = firstPenalty;
  const trace = [[state.objective(), 0, 0, penalty]];
  const best = {
    iteration: 0,
    value: await check?.(start) ?? trace[0][0],
    mix: zeros(rank, rank),
    rows: zeros(rank, width),
  };
  const checks = [[0, best.value]];

  for (let iteration = 1; rank > 0 && iteration <= schedule.maxIterations; iteration++) {
    const centredChange = state.updateCentred(penalty);
    const rotatedChange = state.updateRotated();
    const { mix, rows } = await state.updateFrame();
    const primal = state.updateDuals();
    const dual = penalty * Math.max(rotatedChange, centredChange);
    const objective = state.objective();
    trace.push([objective, primal, dual, penalty]);
    const due = check && iteration >= CHECKING.growth * checks.at(-1)![0];
    const value = due ? await check(await frameOf({ mix, rows })) : check ? Infinity : objective;
    if (due) checks.push([iteration, value]);
    if (value < best.value * (check ? 1 - CHECKING.margin : 1)) {
      Object.assign(best, { iteration, value });
      best.mix.data.set(mix.data);
      best.rows.data.set(rows.data);
    }
    onIteration?.();
    if (due && iteration >= Math.max(CHECKING.patience * best.iteration, CHECKING.least * schedule.minIterations)) {
      break;
    }
    if (iteration >= schedule.minIterations && Math.max(primal, dual) < schedule.tolerance) break;
    if (schedule.balanceEvery && iteration % schedule.balanceEvery === 0) {
      const next = balancePenalty(penalty, primal, dual, firstPenalty);
      state.rescaleDuals(penalty / next);
      penalty = next;
    }
  }

  return {
    frame: best.iteration === 0 ? start : await frameOf(best),
    trace: { data: new Float64Array(trace.flat()), shape: [trace.length, 4] },
    best: best.iteration,
    ...(check && { checks: { data: new Float64Array(checks.flat()), shape: [checks.length, 2] } }),
  };
}

function frameOf({ mix, rows }: FactoredFrame): Promise<Matrix> {
  return multiply(rows, mix, { transposeA: true, transposeB: true });
}

/** The paper's first ρ for R1, 10 ‖CU‖² / (d B), given U `[d, B]`. It is at least 1e-8. */
export async function initialPenalty(activations: Matrix): Promise<number> {
  const width = activations.shape[0];
  const sums = await multiply({ data: new Float64Array(width).fill(1), shape: [1, width] }, activations);
  const energy = squaredNorm(activations) - squaredNorm(sums) / width;
  return Math.max(10 * energy / Math.max(activations.data.length, 1), SMALLEST_PENALTY);
}

/** Residual balancing: ρ moves by a quarter against a residual ten times the other, within the paper's bounds. */
export function balancePenalty(penalty: number, primal: number, dual: number, firstPenalty: number): number {
  const next = primal > 10 * dual ? penalty * 1.25 : dual > 10 * primal ? penalty / 1.25 : penalty;
  return Math.min(Math.max(next, SMALLEST_PENALTY), Math.max(10 * firstPenalty, 1e-3));
}
