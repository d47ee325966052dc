/** The part `solver`, which times the learning of R1 at the sizes of large models. */
import { formatBytes, formatSeconds } from "../../../base/units.ts";
import { R1_SCHEDULE } from "../../../stages/solve/admm.ts";
import { table } from "../../cli/table.ts";
import { type Check, check, checkTable } from "../checks.ts";
import type { SolverRun } from "../jobs/solver.ts";
import type { Runner } from "../runner.ts";
import { SHAPES } from "../shapes.ts";
import { timingTable } from "../timing.ts";

/** The ThinQuant paper's times on one H200 in seconds, for optimizing all rotations and for the whole calibration. */
interface Published {
  readonly optimization?: number;
  readonly calibration: number;
}

const PUBLISHED = {
  "Llama-3-70B": { optimization: 82, calibration: 717 },
  "Llama-3.1-405B": { calibration: 7620 },
} satisfies Record<string, Published>;

/** The solver's run at each model's size, with the paper's times for comparison. */
export interface Solver {
  readonly maxIterations: number;
  readonly runs: Record<string, SolverRun & { published: Published }>;
  readonly checks: Check[];
}

/** Runs `reduce`, `solve` and `complete` at each model's size. */
export async function measureSolver(runner: Runner, iterations: number): Promise<Solver> {
  const runs: Solver["runs"] = {};
  for (const [name, published] of Object.entries(PUBLISHED)) {
    const { hidden, layers } = SHAPES[name as keyof typeof PUBLISHED];
    const request = { width: hidden, budget: 2 * layers + 1, iterations };
    const run = await runner.runJob(`solver: learning R1 at the size of ${name}`, "timeSolver", request);
    runs[name] = { ...run, published };
  }
  const checks = Object.entries(runs).flatMap(([name, run]) => [
    check(`${name}: largest error`, Math.max(...Object.values(run.errors)), "<", 1e-8),
    check(`${name}: memory, in d × d matrices`, run.peakMemoryBytes / denseRotationBytes(run), "<", 1),
  ]);
  return { maxIterations: iterations, runs, checks };
}

/** Returns the size of a dense rotation matrix in f64, which the solver is meant never to need. */
function denseRotationBytes({ width }: SolverRun): number {
  return Float64Array.BYTES_PER_ELEMENT * width ** 2;
}

/** Formats the solver's results as paragraphs for the terminal. */
export function showSolver({ maxIterations, runs, checks }: Solver): string[] {
  const rows: Record<string, (run: Solver["runs"][string]) => string> = {
    "hidden size d × budget B": ({ width, budget }) => `${width} × ${budget}`,
    "rank of U": ({ rank }) => `${rank}`,
    "condition number of U": ({ condition }) => condition.toExponential(1),
    "iterations": ({ iterations }) => `${iterations}`,
    "objective, relative to its start": ({ objective }) => objective.toFixed(3),
    "‖VᵀV − I‖": ({ errors }) => errors.frame.toExponential(1),
    "‖(RX)ᵀRX − I‖": ({ errors }) => errors.rotation.toExponential(1),
    "‖R Q_U − V‖": ({ errors }) => errors.mapping.toExponential(1),
    "one d × d matrix in f64": (run) => formatBytes(denseRotationBytes(run)),
    "published, H200: optimizing R1 and all R2": ({ published }) =>
      published.optimization ? formatSeconds(published.optimization) : "",
    "published, H200: whole calibration": ({ published }) => formatSeconds(published.calibration),
  };
  const defaultIterations = R1_SCHEDULE.maxIterations;
  const schedule = maxIterations === defaultIterations
    ? "the full schedule"
    : `${maxIterations} iterations instead of ${defaultIterations}`;
  return [
    `Learning R1 from a matrix U of synthetic activations, with ${schedule}`,
    timingTable(runs),
    table([
      ["", ...Object.keys(runs)],
      ...Object.entries(rows).map(([label, format]) => [label, ...Object.values(runs).map(format)]),
    ]),
    checkTable(checks),
  ];
}
