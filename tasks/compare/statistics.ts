/** Means over tokens with their standard errors. */
import { range, sumOf } from "../../base/array.ts";

/** A few windows are cut into this many runs of tokens, since a spread cannot be told from two or three means. */
const MIN_RUNS = 16;

/** A mean over tokens. */
export interface Estimate {
  readonly mean: number;
  readonly standardError: number;
}

/**
 * Takes a value for each token of some equally long windows. Neighbouring tokens are alike, so the standard error comes
 * from the spread between the windows' means, and not between the tokens.
 */
export function estimateMean(windows: readonly Float32Array[]): Estimate {
  const { length } = windows[0];
  const runsPerWindow = Math.min(length, Math.ceil(MIN_RUNS / windows.length));
  const boundary = (run: number): number => Math.floor(run * length / runsPerWindow);
  const runs = windows.flatMap((window) =>
    range(runsPerWindow).map((run) => window.subarray(boundary(run), boundary(run + 1)))
  );
  const tokenCount = windows.length * length;
  const mean = sumOf(runs, total) / tokenCount;
  if (runs.length === 1) return { mean, standardError: 0 };
  const squaredDeviations = sumOf(runs, (run) => (total(run) - mean * run.length) ** 2);
  return { mean, standardError: Math.sqrt(squaredDeviations * runs.length / (runs.length - 1)) / tokenCount };
}

/** The mean of a − b at the same tokens. Whatever makes a token hard for both models drops out of its error. */
export function estimateDifference(a: readonly Float32Array[], b: readonly Float32Array[]): Estimate {
  return estimateMean(a.map((window, index) => window.map((value, t) => value - b[index][t])));
}

function total(values: Float32Array): number {
  return values.reduce((sum, value) => sum + value, 0);
}
