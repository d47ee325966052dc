import { type Matrix, range, sumOf } from "../../base/array.ts";
import { SMALL_PRODUCT } from "../../kernels/linalg/mod.ts";
import type { Schedule, Solution } from "./admm.ts";

/** The arguments of a call to `solveAdmm` without a check. */
export interface AdmmProblem {
  readonly start: Matrix;
  readonly coordinates: Matrix;
  readonly schedule: Schedule;
}

/** What a worker is sent. Whichever thread first sets a problem's entry of `claims` to 1 solves that problem. */
export interface SolverRequest {
  readonly problems: readonly AdmmProblem[];
  readonly claims: Int32Array;
}

/** What a worker sends back for each problem that it has claimed. */
export interface SolverReply {
  readonly index: number;
  readonly solution: Solution;
}

/** A worker is started for each this many multiply-adds, which take about three times as long as its start. */
const WORK_PER_WORKER = 1e8;

/** The R2 problems of even the deepest model take only a few seconds on this many workers. */
const MAX_WORKERS = 7;

/**
 * Solves small problems, such as those of R2, on further threads. They start from the last problem, while the caller
 * works from the first. A solution has the same bytes on any thread.
 */
export class SolverThreads implements Disposable {
  readonly #problems: readonly AdmmProblem[];
  readonly #claims: Int32Array;
  readonly #solutions: PromiseWithResolvers<Solution>[];
  readonly #workers: Worker[];

  /** `threads` includes the caller's. */
  constructor(problems: readonly AdmmProblem[], threads: number) {
    // A larger product would run in ONNX Runtime, which only the main thread uses.
    this.#problems = problems.filter((problem) => largestProduct(problem) < SMALL_PRODUCT);
    this.#claims = new Int32Array(new SharedArrayBuffer(Int32Array.BYTES_PER_ELEMENT * this.#problems.length));
    this.#solutions = this.#problems.map(() => Promise.withResolvers());
    // A failure must not count as unhandled for a solution that nobody waits for.
    for (const { promise } of this.#solutions) promise.catch(() => {});
    const work = sumOf(this.#problems, (problem) => largestProduct(problem) * problem.schedule.maxIterations);
    this.#workers = range(Math.min(threads - 1, MAX_WORKERS, work / WORK_PER_WORKER)).map(() => this.#startWorker());
  }

  /** Gives the solution if a worker has taken the problem. Otherwise none will, and the caller must solve it. */
  claim(problem: AdmmProblem): Promise<Solution> | undefined {
    const index = this.#problems.indexOf(problem);
    const wasTaken = index >= 0 && Atomics.exchange(this.#claims, index, 1) === 1;
    return wasTaken ? this.#solutions[index].promise : undefined;
  }

  [Symbol.dispose](): void {
    for (const worker of this.#workers) worker.terminate();
  }

  #startWorker(): Worker {
    const worker = new Worker(new URL("./solver_worker.ts", import.meta.url), { type: "module" });
    worker.onmessage = ({ data }: MessageEvent<SolverReply>): void =>
      this.#solutions[data.index].resolve(data.solution);
    worker.onerror = (event): void => {
      event.preventDefault();
      for (const { reject } of this.#solutions) reject(new Error(`A thread of the solver failed: ${event.message}`));
    };
    worker.postMessage({ problems: this.#problems, claims: this.#claims } satisfies SolverRequest);
    return worker;
  }
}

/** An upper bound on the multiply-adds of any one product in an iteration. */
function largestProduct({ start, coordinates }: AdmmProblem): number {
  const [width] = start.shape;
  const [, selected] = coordinates.shape;
  return width * selected ** 2;
}
