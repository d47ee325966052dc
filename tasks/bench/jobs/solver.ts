import { type Matrix, toF64 } from "../../../base/array.ts";
import { Random } from "../../../base/random.ts";
import { addScaled, identity, multiply, qr, scaleColumns, squaredNorm, svd } from "../../../kernels/linalg/mod.ts";
import { randomHadamard, rotateColumns } from "../../../models/rotations/rotation.ts";
import { complete } from "../../../models/rotations/completion.ts";
import { reduce } from "../../../stages/reduce/reduction.ts";
import { GLOBAL_SCHEDULE, initialPenalty, solveAdmm } from "../../../stages/solve/admm.ts";
import { peakMemory } from "../../../workflow/memory.ts";
import { secondsSince, type Timing } from "../timing.ts";

/** U's singular values fall by about this factor. */
const CONDITION = 1e8;
/** As in real activations, a few channels are far larger than the rest. */
const OUTLIERS = { count: 6, factor: 100 };
/** R's orthogonality is checked on this many random directions, since RᵀR would be d × d. */
const DIRECTIONS = 16;

/** The size of U `[width, budget]`, and the most iterations that ADMM may take. */
export interface SolverRequest {
  readonly width: number;
  readonly budget: number;
  readonly iterations: number;
}

/** How reduce, solve and complete went. */
export interface SolverRun extends Timing, SolverRequest {
  readonly rank: number;
  /** U's largest singular value over its smallest. */
  readonly condition: number;
  /** The objective at the end, as a share of that at the Hadamard start. */
  readonly objective: number;
  /** Frobenius norms of VᵀV − I, of (RX)ᵀRX − I for random orthonormal X, and of R Q_U − V. */
  readonly errors: { readonly frame: number; readonly rotation: number; readonly mapping: number };
}

/** Learns R1 from a synthetic, ill-conditioned U. `iterations` of the result are those that ran. */
export async function timeSolver({ width, budget, iterations }: SolverRequest): Promise<SolverRun> {
  const random = new Random(0, "solver");
  const selected = await illConditioned(width, budget, random);
  const initial = randomHadamard(width, random);
  const stages: Record<string, number> = {};
  const timed = async <Value>(stage: string, work: () => Promise<Value>): Promise<Value> => {
    const started = performance.now();
    const value = await work();
    stages[stage] = secondsSince(started);
    return value;
  };
  const { basis, coordinates, rank } = await timed("reduce", () => reduce(selected));
  const { frame, trace, best } = await timed("solve", async () => {
    const schedule = { ...GLOBAL_SCHEDULE, maxIterations: iterations, penalty: await initialPenalty(selected) };
    return solveAdmm(await rotateColumns(initial, basis), coordinates, schedule);
  });
  const rotation = await timed("complete", () => complete(initial, basis, frame));
  const peakMemoryBytes = peakMemory();

  const { values } = await svd(coordinates);
  return {
    width,
    budget,
    iterations: trace.shape[0] - 1,
    seconds: stages.reduce + stages.solve + stages.complete,
    stages,
    peakMemoryBytes,
    rank,
    condition: values[0] / values[rank - 1],
    objective: trace.data[best * trace.shape[1]] / trace.data[0],
    errors: {
      frame: await orthogonalityError(frame),
      rotation: await orthogonalityError(await rotateColumns(rotation, qr(gaussian(width, DIRECTIONS, random)).q)),
      mapping: distance(await rotateColumns(rotation, basis), frame),
    },
  };
}

/** `[width, budget]`. The last factor mixes the columns, so that scaling them would not cure the condition. */
function illConditioned(width: number, budget: number, random: Random): Promise<Matrix> {
  const columns = gaussian(width, budget, random);
  for (const row of random.sample(width, OUTLIERS.count)) {
    for (let i = row * budget; i < (row + 1) * budget; i++) columns.data[i] *= OUTLIERS.factor;
  }
  const spectrum = Float64Array.from({ length: budget }, (_, j) => CONDITION ** (-j / (budget - 1)));
  return multiply(scaleColumns(columns, spectrum), qr(gaussian(budget, budget, random)).q);
}

function gaussian(rows: number, columns: number, random: Random): Matrix {
  return toF64({ data: random.normals(rows * columns), shape: [rows, columns] });
}

async function orthogonalityError(columns: Matrix): Promise<number> {
  return distance(await multiply(columns, columns, { transposeA: true }), identity(columns.shape[1]));
}

function distance(a: Matrix, b: Matrix): number {
  return Math.sqrt(squaredNorm(addScaled(a, b, -1)));
}
