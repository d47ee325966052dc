/**
 * Times the stages that learn R1, on synthetic activations. In the paper's notation, the columns of U are the selected
 * activations, Q_U is an orthonormal basis of them, V is the solver's result, and the rotation R maps Q_U to V.
 */
import { type Matrix, toF64 } from "../../../base/array.ts";
import { Random } from "../../../base/random.ts";
import { addScaled, identity, multiply, qr, scaleColumns, squaredNorm, svd } from "../../../kernels/linalg/mod.ts";
import { randomHadamard, rotateColumns } from "../../../models/rotations/rotation.ts";
import { complete } from "../../../models/rotations/completion.ts";
import { reduce } from "../../../stages/reduce/reduction.ts";
import { initialPenalty, R1_SCHEDULE, solveAdmm } from "../../../stages/solve/admm.ts";
import { peakMemory } from "../../../workflow/memory.ts";
import { secondsSince, type Timing } from "../timing.ts";

/** The approximate condition number of U. It is large, so that the solver's task is hard. */
const CONDITION_NUMBER = 1e8;
/** As in real activations, a few channels are far larger than the rest. */
const OUTLIERS = { count: 6, factor: 100 };
/** R's orthogonality is checked on this many random directions, since RᵀR would be too large to form. */
const TEST_DIRECTIONS = 16;

/** The shape `[width, budget]` of U, and the maximum number of ADMM iterations. */
export interface SolverRequest {
  readonly width: number;
  readonly budget: number;
  readonly iterations: number;
}

/** The time and the accuracy of `reduce`, `solve` and `complete`. */
export interface SolverRun extends Timing, SolverRequest {
  readonly rank: number;
  /** The ratio of U's largest singular value to its smallest. */
  readonly condition: number;
  /** The final objective, divided by the objective of the Hadamard matrix that the solver starts from. */
  readonly objective: number;
  /** The Frobenius norms of VᵀV − I, of (RX)ᵀRX − I for random orthonormal X, and of R Q_U − V. */
  readonly errors: { readonly frame: number; readonly rotation: number; readonly mapping: number };
}

/** Learns R1 from a synthetic, ill-conditioned U. The result's `iterations` is the number that actually ran. */
export async function timeSolver({ width, budget, iterations }: SolverRequest): Promise<SolverRun> {
  const random = new Random(0, "solver");
  const selected = await illConditioned(width, budget, random);
  const initial = randomHadamard(width, random);
  const stages: Record<string, number> = {};
  const timed = async <Value>(stage: string, work: () => Promise<Value>): Promise<Value> => {
    const startTime = performance.now();
    const value = await work();
    stages[stage] = secondsSince(startTime);
    return value;
  };
  const { basis, coordinates, rank } = await timed("reduce", () => reduce(selected));
  const { frame, trace, best } = await timed("solve", async () => {
    const schedule = { ...R1_SCHEDULE, maxIterations: iterations, penalty: await initialPenalty(selected) };
    return solveAdmm(await rotateColumns(initial, basis), coordinates, schedule);
  });
  const rotation = await timed("complete", () => complete(initial, basis, frame));
  const peakMemoryBytes = peakMemory();

  // The checks below come after the reading of the peak memory, so that they do not count towards it.
  const { values: singularValues } = await svd(coordinates);
  const testDirections = qr(gaussian(width, TEST_DIRECTIONS, random)).q;
  return {
    width,
    budget,
    iterations: trace.shape[0] - 1,
    seconds: stages.reduce + stages.solve + stages.complete,
    stages,
    peakMemoryBytes,
    rank,
    condition: singularValues[0] / singularValues[rank - 1],
    objective: trace.data[best * trace.shape[1]] / trace.data[0],
    errors: {
      frame: await orthogonalityError(frame),
      rotation: await orthogonalityError(await rotateColumns(rotation, testDirections)),
      mapping: distance(await rotateColumns(rotation, basis), frame),
    },
  };
}

/** Returns a Gaussian `[width, budget]` matrix with outlier channels and a large condition number. */
function illConditioned(width: number, budget: number, random: Random): Promise<Matrix> {
  const columns = gaussian(width, budget, random);
  for (const row of random.sample(width, OUTLIERS.count)) {
    for (let i = row * budget; i < (row + 1) * budget; i++) columns.data[i] *= OUTLIERS.factor;
  }
  const spectrum = Float64Array.from({ length: budget }, (_, j) => CONDITION_NUMBER ** (-j / (budget - 1)));
  const scaled = scaleColumns(columns, spectrum);
  // A random rotation combines the columns, so that normalizing each of them would not improve the condition number.
  const randomRotation = qr(gaussian(budget, budget, random)).q;
  return multiply(scaled, randomRotation);
}

function gaussian(rows: number, columns: number, random: Random): Matrix {
  return toF64({ data: random.normals(rows * columns), shape: [rows, columns] });
}

/** Returns the Frobenius norm of XᵀX − I, which is 0 if the columns X are orthonormal. */
async function orthogonalityError(columns: Matrix): Promise<number> {
  return distance(await multiply(columns, columns, { transposeA: true }), identity(columns.shape[1]));
}

function distance(a: Matrix, b: Matrix): number {
  return Math.sqrt(squaredNorm(addScaled(a, b, -1)));
}
