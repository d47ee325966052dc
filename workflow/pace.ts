import { sumOf } from "../base/array.ts";
import type { Progress, Reporter } from "../base/reporter.ts";
import { formatSeconds } from "../base/units.ts";

/** A pace is not trusted before this much work has been timed, because loading and compiling would dominate it. */
const MIN_TIMED_SECONDS = 10;
const MIN_TIMED_ADVANCES = 4;
/** A new estimate is reported if it differs from the last one by this factor. */
const REVISION_FACTOR = 1.2;
/** The time since the start must grow by this factor from one estimate to the next, so that there are few of them. */
const REVISION_SPACING = 1.5;

/** A step that is going to run. */
export interface ExpectedStep {
  /** The first word of its progress display's label. */
  readonly stage: string;
  /** Its duration as a cost model predicts it. The prediction is scaled by the speed that is measured. */
  readonly seconds: number;
  /** Whether `seconds` is not scaled, because the step does not run on the device whose speed is measured. */
  readonly fixed?: boolean;
}

/** Compares the time that some work took with the time that was predicted for it. */
class Pace {
  #seconds = 0;
  #predictedSeconds = 0;
  #advances = 0;

  add(seconds: number, predictedSeconds: number): void {
    this.#seconds += seconds;
    this.#predictedSeconds += predictedSeconds;
    this.#advances++;
  }

  /** How many times as long as predicted the work took, or undefined if too little of it has been timed. */
  get slowdown(): number | undefined {
    const isTrusted = this.#seconds >= MIN_TIMED_SECONDS && this.#advances >= MIN_TIMED_ADVANCES;
    return isTrusted && this.#predictedSeconds > 0 ? this.#seconds / this.#predictedSeconds : undefined;
  }
}

/**
 * A reporter that passes everything on to another. It also reports how long the expected steps will take, and does so
 * again when that estimate has changed much.
 */
export class TimeEstimator implements Reporter {
  readonly #reporter: Reporter;
  /** Gives the time in seconds. */
  readonly #now: () => number;
  /** The steps that have not begun. */
  #waiting: ExpectedStep[] = [];
  #start = 0;
  /** The pace of all steps so far. */
  #pace = new Pace();
  /** The last estimate of the whole run's seconds, and the seconds that had passed when it was reported. */
  #reported: { readonly total: number; readonly elapsed: number } | undefined;

  /** `now` gives milliseconds since any fixed moment. */
  constructor(reporter: Reporter, now: () => number = () => performance.now()) {
    this.#reporter = reporter;
    this.#now = () => now() / 1000;
  }

  /** Starts the clock for steps that will run in this order. */
  expect(steps: readonly ExpectedStep[]): void {
    this.#waiting = steps.filter(({ seconds }) => seconds > 0);
    this.#start = this.#now();
    this.#pace = new Pace();
    this.#reported = undefined;
  }

  info(message: string): void {
    this.#reporter.info(message);
  }

  warn(message: string): void {
    this.#reporter.warn(message);
  }

  progress(label: string, total: number, options?: { done?: number; unit?: "bytes" }): Progress {
    const display = this.#reporter.progress(label, total, options);
    const index = this.#waiting.findIndex(({ stage }) => stage === label.split(/[ ,]/)[0]);
    // Expected steps before this one are dropped too, since they ended without a progress display.
    const step = this.#waiting.splice(0, index + 1).at(-1);
    if (!step || step.fixed) return display;
    const stepPace = new Pace();
    let lastTime = this.#now();
    let remainingUnits = total - (options?.done ?? 0);
    return {
      advance: (amount = 1): void => {
        display.advance(amount);
        const now = this.#now();
        for (const pace of [stepPace, this.#pace]) pace.add(now - lastTime, step.seconds * amount / total);
        lastTime = now;
        remainingUnits = Math.max(0, remainingUnits - amount);
        this.#reportIfChanged(now, step.seconds * remainingUnits / total, stepPace);
      },
      [Symbol.dispose]: () => display[Symbol.dispose](),
    };
  }

  /** The rest of the running step goes by that step's own pace, and the later steps go by the whole run's. */
  #reportIfChanged(now: number, predictedRest: number, stepPace: Pace): void {
    const { slowdown } = this.#pace;
    if (slowdown === undefined) return;
    const laterSteps = sumOf(this.#waiting, ({ seconds, fixed }) => seconds * (fixed ? 1 : slowdown));
    const remaining = predictedRest * (stepPace.slowdown ?? slowdown) + laterSteps;
    const elapsed = now - this.#start;
    const total = elapsed + remaining;
    const last = this.#reported;
    if (last) {
      const hasChanged = Math.max(total / last.total, last.total / total) >= REVISION_FACTOR;
      if (!hasChanged || elapsed < REVISION_SPACING * last.elapsed) return;
    }
    this.#reported = { total, elapsed };
    this.info(
      `At this pace the run takes roughly ${formatSeconds(total)}, of which ${formatSeconds(remaining)} are left.`,
    );
  }
}
