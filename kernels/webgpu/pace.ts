/**
 * Sizes submissions to the device. Each submission has a fixed cost, but drivers reset a GPU that spends about two
 * seconds in one. "Work" is counted in multiply-adds.
 */

/** Returns the current time in milliseconds. */
export type Clock = () => number;

/** The initial limit on the work in a submission, for a device whose speed is not known. */
export const DEFAULT_SUBMISSION_WORK = 2 ** 32;

/** How long a submission should take. */
const TARGET_MS = 50;

/** The latency that Deno adds to every wait for the device. */
const WAIT_LATENCY_MS = 12;

/** The limit stays in this range, which takes `TARGET_MS` on devices from about 5 GFLOPS to 90 TFLOPS. */
const MIN_SUBMISSION_WORK = 2 ** 27;
const MAX_SUBMISSION_WORK = 2 ** 41;

/** One wait shrinks the limit by at most this factor, because something else may have delayed it. */
const MAX_SHRINK_FACTOR = 8;

/** The host waits once it is this many full submissions ahead of the device. That also gives a new measurement. */
const MAX_SUBMISSIONS_AHEAD = 64;

/** The work that takes `TARGET_MS` at `rate` floating-point operations a second, of which a multiply-add is two. */
export function submissionWorkFor(rate: number): number {
  return clampWork(rate / 2 * TARGET_MS / 1000);
}

/** What has been submitted since the last wait. */
interface Submitted {
  /** The time of the first submission. */
  readonly startTime: number;
  /** An upper bound on the work. Some kernels skip a part of theirs. */
  estimatedWork: number;
  /** A lower bound on the work. */
  certainWork: number;
}

/** Adapts the limit on a submission's work, by timing the waits that happen anyway. Without a clock it stays fixed. */
export class Pacer {
  readonly #clock?: Clock;
  #maxWork: number;
  #submitted?: Submitted;

  constructor(maxWork: number, clock?: Clock) {
    this.#maxWork = maxWork;
    this.#clock = clock;
  }

  /** The current limit on the work in a submission. */
  get maxWork(): number {
    return this.#maxWork;
  }

  /** Whether the host should wait for the device before it records more. */
  get hostIsFarAhead(): boolean {
    return this.#submitted !== undefined && this.#submitted.estimatedWork > MAX_SUBMISSIONS_AHEAD * this.#maxWork;
  }

  /** Call this just before a submission that does at most `estimatedWork` and at least `certainWork`. */
  noteSubmission(estimatedWork: number, certainWork: number): void {
    if (!this.#clock) return;
    this.#submitted ??= { startTime: this.#clock(), estimatedWork: 0, certainWork: 0 };
    this.#submitted.estimatedWork += estimatedWork;
    this.#submitted.certainWork += certainWork;
  }

  /**
   * Calls `wait`, which must resolve when all submissions are done, and adapts the limit. The device was busy for at
   * least the duration of the wait, and at most since the first submission. The limit moves only as far as these two
   * bounds prove necessary, so a slow host is never mistaken for a slow device.
   */
  async timeWait(wait: () => Promise<void>): Promise<void> {
    const submitted = this.#submitted;
    const clock = this.#clock;
    if (!submitted || !clock) return wait();
    this.#submitted = undefined;
    const waitStart = clock();
    await wait();
    const waitEnd = clock();
    const minBusyMs = waitEnd - waitStart - WAIT_LATENCY_MS;
    const maxBusyMs = Math.max(WAIT_LATENCY_MS, waitEnd - submitted.startTime);
    // A short wait is too noisy to prove that the device is slow.
    const upperBound = minBusyMs > 2 * TARGET_MS ? submitted.estimatedWork * TARGET_MS / minBusyMs : Infinity;
    const lowerBound = Math.max(submitted.certainWork * TARGET_MS / maxBusyMs, this.#maxWork / MAX_SHRINK_FACTOR);
    this.#maxWork = clampWork(Math.max(lowerBound, Math.min(this.#maxWork, upperBound)));
  }
}

function clampWork(work: number): number {
  return Math.min(MAX_SUBMISSION_WORK, Math.max(MIN_SUBMISSION_WORK, Math.round(work)));
}
