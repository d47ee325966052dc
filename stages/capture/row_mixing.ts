/** Decides how far a GPU may mix the rounding errors of neighbouring tokens, which lets it multiply faster. */
import { type NdArray, range, rowsOf } from "../../base/array.ts";
import type { RowMixing } from "../../kernels/operations.ts";

/** Strassen's method first sums the parts of each weight, which a shorter text would hardly repay. */
const MIN_TOKENS = 8192;
/** Isolated rows are computed twice. With more than this share of them, too little would be saved. */
const MAX_ISOLATED_SHARE = 1 / 32;

/**
 * Gives the `RowMixing` for a whole text `[windows, length]`, or undefined if mixing does not pay. Windows that start
 * alike must get exactly the same activations there, because the probe merges equal winners. So every position at which
 * two windows may still be alike is isolated.
 */
export function rowMixingOf(tokens: NdArray<Int32Array>): RowMixing | undefined {
  const [, windowLength] = tokens.shape;
  if (tokens.data.length < MIN_TOKENS || windowLength % 2 !== 0) return undefined;
  const isolatedRows = longestSharedStart(tokens);
  return isolatedRows <= MAX_ISOLATED_SHARE * windowLength ? { windowLength, isolatedRows } : undefined;
}

/** The most tokens that any two windows have in common at their start. */
function longestSharedStart(tokens: NdArray<Int32Array>): number {
  const [count, length] = tokens.shape;
  let groups = [range(count).map((window) => rowsOf(tokens, window, window + 1).data)];
  for (const position of range(length)) {
    groups = groups
      .flatMap((windows) => [...Map.groupBy(windows, (window) => window[position]).values()])
      .filter((windows) => windows.length > 1);
    if (groups.length === 0) return position;
  }
  return length;
}
