/** Quantization levels: the values that a code can stand for, before they are multiplied by a scale. */
import { range } from "../base/array.ts";

/** A small floating-point type, with a sign and subnormal numbers. */
export interface FloatFormat {
  /** The number of stored mantissa bits. */
  readonly mantissa: number;
  /** The smallest positive value, which is a subnormal one. */
  readonly least: number;
  /** The largest finite value. */
  readonly largest: number;
}

export const E2M1: FloatFormat = { mantissa: 1, least: 0.5, largest: 6 };
export const E4M3: FloatFormat = { mantissa: 3, least: 2 ** -9, largest: 448 };
export const F16: FloatFormat = { mantissa: 10, least: 2 ** -24, largest: 65504 };
/** The numbers that both f16 and bf16 hold. They have the precision of bf16 and the range of f16. */
export const F16_AND_BF16: FloatFormat = { mantissa: 7, least: F16.least, largest: 65280 };

/**
 * The levels are all integers of a range, all values of a float format, or an ascending `table` of integers within
 * ±127. Of n levels, the lowest has the code −⌊n / 2⌋ and the others count up from there. A tie rounds to the even
 * level, or in a table to the higher one.
 */
export type Levels = { readonly low: number; readonly high: number } | FloatFormat | {
  readonly table: readonly number[];
};

/** Lists the levels in ascending order. */
export function listLevels(levels: Levels): readonly number[] {
  if ("table" in levels) return levels.table;
  if ("low" in levels) return range(levels.high - levels.low + 1).map((index) => levels.low + index);
  const positive: number[] = [];
  let level = levels.least;
  while (level <= levels.largest) {
    positive.push(level);
    const exponent = Math.floor(Math.log2(level));
    level += Math.max(2 ** (exponent - levels.mantissa), levels.least);
  }
  const negative = positive.map((level) => -level).reverse();
  return [...negative, 0, ...positive];
}

/**
 * One rounding rule for both integer ranges and float formats, so that a kernel needs only one code path:
 *
 * 1. x is clamped to the range from `low` to `high`.
 * 2. step = max(`relativeStep` · binade(x), `minStep`), where binade(x) is the largest power of two up to |x|.
 * 3. With q = round(x / step), the level is q · step.
 * 4. Its code is q + sign(q) · log₂(step / `minStep`) / `relativeStep` − `codeOffset`.
 */
export type Spacing = Record<"low" | "high" | "relativeStep" | "minStep" | "codeOffset", number>;

/** The rounding rule of an integer range or a float format. */
export function spacingOf(levels: Exclude<Levels, { table: unknown }>): Spacing {
  if ("low" in levels) {
    const { low, high } = levels;
    const count = high - low + 1;
    // The relative step is so small that the step is always 1.
    return { low, high, relativeStep: 2 ** -23, minStep: 1, codeOffset: low + (count >> 1) };
  }
  return {
    low: -levels.largest,
    high: levels.largest,
    relativeStep: 2 ** -levels.mantissa,
    minStep: levels.least,
    codeOffset: 0,
  };
}
