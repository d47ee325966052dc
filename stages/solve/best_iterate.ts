import type { Matrix } from "../../base/array.ts";
import { type FactoredFrame, multiply, zeros } from "../../kernels/linalg/mod.ts";

/** Scores an iterate V by some other measure than the solver's objective. Lower is better. */
export type Check = (frame: Matrix) => Promise<number>;

/** A check costs far more than an iteration, so each comes at this multiple of the iteration of the one before. */
const CHECK_SPACING = 1.3;
/** A later iterate replaces the best one only if its check is lower by this share. */
const MIN_CHECK_GAIN = 0.005;
/** The checks give up at this multiple of the best iterate's number. */
const PATIENCE = 2;
/** The check often rises before it falls, so the checks never give up before this share of the minimum iterations. */
const MIN_CHECKED_SHARE = 0.4;

/**
 * Keeps the best iterate of a run of ADMM, which may not be the last because the objective can rise again late in a
 * run. Without a check, the best has the lowest objective. With a check, it has the lowest value of that check.
 */
export class BestIterate {
  /** The number of the best iterate. 0 is the starting point. */
  iteration = 0;
  /** Every check so far. */
  readonly checks: { iteration: number; value: number }[] = [];
  readonly #start: Matrix;
  readonly #check: Check | undefined;
  /** A copy of the best V, because the solver overwrites its own. */
  readonly #copy: FactoredFrame;
  #value: number;

  private constructor(start: Matrix, value: number, check?: Check) {
    const [width, rank] = start.shape;
    this.#start = start;
    this.#check = check;
    this.#copy = { coefficients: zeros(rank, rank), rows: zeros(rank, width) };
    this.#value = value;
    if (check) this.checks.push({ iteration: 0, value });
  }

  /** Begins with the starting point `start` `[width, rank]`, which has that `objective`, as the best iterate. */
  static async startingAt(start: Matrix, objective: number, check?: Check): Promise<BestIterate> {
    return new BestIterate(start, check ? await check(start) : objective, check);
  }

  /** Keeps an iterate if it is the best so far. With a check, it looks only at the iterates whose check is due. */
  async consider(iteration: number, frame: FactoredFrame, objective: number): Promise<void> {
    if (!this.#check) {
      if (objective < this.#value) this.#keep(iteration, frame, objective);
      return;
    }
    if (iteration < CHECK_SPACING * this.checks.at(-1)!.iteration) return;
    const value = await this.#check(await multiplyOut(frame));
    this.checks.push({ iteration, value });
    if (value < this.#value * (1 - MIN_CHECK_GAIN)) this.#keep(iteration, frame, value);
  }

  /** Whether the checks have gone on for so long without a better iterate that the solver should stop. */
  checksHaveStalled(minIterations: number): boolean {
    const lastCheck = this.checks.at(-1);
    if (!lastCheck) return false;
    return lastCheck.iteration >= Math.max(PATIENCE * this.iteration, MIN_CHECKED_SHARE * minIterations, 1);
  }

  /** Returns the best V, `[width, rank]`. */
  async frame(): Promise<Matrix> {
    return this.iteration === 0 ? this.#start : await multiplyOut(this.#copy);
  }

  #keep(iteration: number, frame: FactoredFrame, value: number): void {
    this.iteration = iteration;
    this.#value = value;
    this.#copy.coefficients.data.set(frame.coefficients.data);
    this.#copy.rows.data.set(frame.rows.data);
  }
}

/** Forms V from the two factors of its transpose. */
function multiplyOut({ coefficients, rows }: FactoredFrame): Promise<Matrix> {
  return multiply(rows, coefficients, { transposeA: true, transposeB: true });
}
