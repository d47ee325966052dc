/** The part of the calibration text that the backward pass of the stage gptq reads. */
import { evenlySpaced } from "../../base/array.ts";
import type { Recipe } from "../recipe.ts";

// The losses only have to rank the tensors, so the backward pass reads a small part of the calibration text.
const ONE_WINDOW_IN = 8;
const MIN_WINDOWS = 4;
const MIN_GUIDED_WINDOWS = 6;
const MAX_WINDOW_TOKENS = 512;

/** The number of tokens that the backward pass reads of a recipe's calibration text. */
export function gradientTokens(recipe: Recipe): number {
  return gradientWindows(recipe, recipe.calibrationWindows).length * gradientWindowLength(recipe);
}

/** The number of tokens that the backward pass reads of each of its windows. */
export function gradientWindowLength(recipe: Recipe): number {
  return Math.min(recipe.windowLength, MAX_WINDOW_TOKENS);
}

/** Chooses the windows of the backward pass from a text of so many `windows`. */
export function gradientWindows(recipe: Recipe, windows: number): number[] {
  const { keepsStreams } = recipe.balance;
  if (!recipe.rounding.isGuided && !keepsStreams) {
    return evenlySpaced(windows, Math.max(MIN_WINDOWS, Math.ceil(windows / ONE_WINDOW_IN)));
  }
  const candidates = keepsStreams ? balanceWindows(recipe, windows) : windows;
  const pairs = evenlySpaced(Math.ceil(candidates / 2), pairCount(windows));
  return pairs.flatMap((pair) => [2 * pair, 2 * pair + 1]).filter((window) => window < candidates);
}

/** The number of windows that the balance reads. If it keeps their streams, they must do for the backward pass. */
export function balanceWindows({ balance }: Recipe, windows: number): number {
  const needed = balance.keepsStreams ? 2 * pairCount(windows) : 0;
  return Math.min(windows, Math.max(balance.maxWindows ?? Infinity, needed));
}

/** Two kinds of text take turns in the windows, so a guided backward pass takes them in pairs. */
function pairCount(windows: number): number {
  return Math.ceil(Math.max(MIN_GUIDED_WINDOWS, windows / ONE_WINDOW_IN) / 2);
}
