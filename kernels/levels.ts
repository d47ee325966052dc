/** The numbers that a code may stand for before its scale, and how kernels are told of them. */
import { range } from "../base/array.ts";

/** A small floating-point type, with a sign and subnormal numbers. */
export interface FloatFormat {
  readonly mantissa: number;
  /** Its smallest positive number. */
  readonly least: number;
  readonly largest: number;
}

export const E2M1: FloatFormat = { mantissa: 1, least: 0.5, largest: 6 };
export const E4M3: FloatFormat = { mantissa: 3, least: 2 ** -9, largest: 448 };
export const F16: FloatFormat = { mantissa: 10, least: 2 ** -24, largest: 65504 };

/**
 * All integers of a range, all numbers of a float type, or a rising `table` of integers within ±127. Of n levels, the
 * lowest has the code −⌊n / 2⌋ and the others count up from there. A tie goes to the even level, and in a table upward.
 */
export type Levels = { readonly low: number; readonly high: number } | FloatFormat | {
  readonly table: readonly number[];
};

/** The levels, rising. */
export function listLevels(levels: Levels): readonly number[] {
  if ("table" in levels) return levels.table;
  if ("low" in levels) return range(levels.high - levels.low + 1).map((rank) => levels.low + rank);
  const { mantissa, least, largest } = levels;
  const positive: number[] = [];
  for (let x = least; x <= largest; x += Math.max(2 ** (Math.floor(Math.log2(x)) - mantissa), least)) positive.push(x);
  return [...positive.map((x) => -x).reverse(), 0, ...positive];
}

/**
 * Levels other than a table as one rule: x is clamped, and rounded to a multiple q of step = max(`share` · binade(x),
 * `least`). Its code is q + sign(q) · log₂(step / least) / `share` − `centre`.
 */
export function spacingOf(
  levels: Exclude<Levels, { table: unknown }>,
): Record<"low" | "high" | "share" | "least" | "centre", number> {
  if ("low" in levels) {
    const { low, high } = levels;
    return { low, high, share: 2 ** -23, least: 1, centre: low + ((high - low + 1) >> 1) };
  }
  const { mantissa, least, largest } = levels;
  return { low: -largest, high: largest, share: 2 ** -mantissa, least, centre: 0 };
}
