import { sumOf } from "../base/array.ts";
import type { Progress, Reporter } from "../base/reporter.ts";
import { formatSeconds } from "../base/units.ts";

/** No estimate is given before this much work has been timed, because loading and compiling would dominate it. */
const MIN_TIMED_SECONDS = 10;
const MIN_TIMED_ADVANCES = 4;

/** A step that is going to run. */
export interface ExpectedStep {
  /** The first word of its progress display's label. */
  readonly stage: string;
  /** Its duration as a cost model predicts it. The prediction is scaled by the speed that is measured. */
  readonly seconds: number;
  /** Whether `seconds` is not scaled, because the step does not run on the device whose speed is measured. */
  readonly fixed?: boolean;
}

/** A reporter that passes everything on to another, and reports once how long the expected steps will take. */
export class TimeEstimator implements Reporter {
  readonly #reporter: Reporter;
  /** Gives the time in seconds. */
  readonly #now: () => number;
  /** The steps that have not begun. */
  #waiting: ExpectedStep[] = [];
  #start = 0;
  /** The work that has been timed so far: the seconds that it took, and the seconds that were predicted for it. */
  #timed = { seconds: 0, predictedSeconds: 0, advances: 0 };

  /** `now` gives milliseconds since any fixed moment. */
  constructor(reporter: Reporter, now: () => number = () => performance.now()) {
    this.#reporter = reporter;
    this.#now = () => now() / 1000;
  }

  /** Starts the clock for steps that will run in this order. */
  expect(steps: readonly ExpectedStep[]): void {
    this.#waiting = steps.filter(({ seconds }) => seconds > 0);
    this.#start = this.#now();
    this.#timed = { seconds: 0, predictedSeconds: 0, advances: 0 };
  }

  info(message: string): void {
    this.#reporter.info(message);
  }

  warn(message: string): void {
    this.#reporter.warn(message);
  }

  progress(label: string, total: number, options?: { done?: number; unit?: "bytes" }): Progress {
    const display = this.#reporter.progress(label, total, options);
    const index = this.#waiting.findIndex(({ stage }) => stage === label.split(" ")[0]);
    // Expected steps before this one are dropped too, since they ended without a progress display.
    const step = this.#waiting.splice(0, index + 1).at(-1);
    if (!step || step.fixed) return display;
    let lastTime = this.#now();
    let remainingUnits = total - (options?.done ?? 0);
    let hasReported = false;
    return {
      advance: (amount = 1): void => {
        display.advance(amount);
        if (hasReported) return;
        const timed = this.#timed;
        const now = this.#now();
        timed.seconds += now - lastTime;
        timed.predictedSeconds += step.seconds * amount / total;
        timed.advances++;
        lastTime = now;
        remainingUnits = Math.max(0, remainingUnits - amount);
        if (!this.#hasTimedEnough()) return;
        hasReported = true;
        this.#reportEstimate({ ...step, seconds: step.seconds * remainingUnits / total });
      },
      [Symbol.dispose]: () => display[Symbol.dispose](),
    };
  }

  #hasTimedEnough(): boolean {
    const { seconds, predictedSeconds, advances } = this.#timed;
    return seconds >= MIN_TIMED_SECONDS && advances >= MIN_TIMED_ADVANCES && predictedSeconds > 0;
  }

  /** `current` is what remains of the running step. The waiting steps are dropped, so no second estimate follows. */
  #reportEstimate(current: ExpectedStep): void {
    const slowdown = this.#timed.seconds / this.#timed.predictedSeconds;
    const remainingSteps = [current, ...this.#waiting];
    this.#waiting = [];
    const remaining = sumOf(remainingSteps, ({ seconds, fixed }) => seconds * (fixed ? 1 : slowdown));
    const total = this.#now() - this.#start + remaining;
    this.info(
      `At this pace the run takes roughly ${formatSeconds(total)}, of which ${formatSeconds(remaining)} are left.`,
    );
  }
}
