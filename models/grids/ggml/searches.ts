/** The settings of each search for the scales of ggml's types. Stored results depend on all of them. */
import type { BlockLayout } from "../../../formats/ggml.ts";
import { listLevels } from "../../../kernels/levels.ts";
import type { ScaleSearch } from "../block_type.ts";
import { linspace } from "../level_grid.ts";

/** What one search tries in one type. */
export interface SearchSettings {
  /** With offsets: what is cut from either end of a group's range, in steps between levels. All pairs are tried. */
  readonly trims: readonly number[];
  /** Without offsets: the trial scales, as multiples of a group's extreme value. */
  readonly scaleTrials: readonly number[];
  /** A block's factor is tried at these multiples of the least one that reaches its largest scale. Null takes that one. */
  readonly factorTrials: readonly number[] | null;
  /** Whether an offset follows its rounded scale, a block may be mirrored, and a group counts by its importance. */
  readonly isCentred: boolean;
}

const TRIMS = [0, -0.5, -0.25, 0.25, 0.5, 0.8];
/** With 16 levels or more, a wider range costs so little that it often wins by a lucky fit. */
const WIDE_TRIMS = [0, -0.8, -0.4, 0.3, 0.6, 0.95];
const FINE_TRIMS = [0, -1.1, -0.82, -0.55, -0.28, 0.3, 0.6, 0.9];

/** Gives the settings of a search for the type that has this layout. */
export function searchSettings(search: ScaleSearch, { levels, subScales }: BlockLayout): SearchSettings {
  const list = listLevels(levels);
  const narrow = { trims: TRIMS, scaleTrials: trialsNearLowest(list), factorTrials: null, isCentred: false };
  if (search === "narrow") return narrow;

  const hasManyLevels = list.length >= 16;
  const wide = { ...narrow, trims: hasManyLevels ? WIDE_TRIMS : TRIMS, factorTrials: linspace(1, 1.3, 32) };
  if (search === "wide") return wide;

  const isFine = search === "fine";
  const isSixBit = subScales !== undefined && list.length === 64;
  return {
    trims: isFine && hasManyLevels ? FINE_TRIMS : wide.trims,
    scaleTrials: isSixBit ? trialsNearBothEnds(list, isFine ? 32 : 12) : wide.scaleTrials,
    factorTrials: linspace(0.99, 1.3, isFine ? 64 : 32),
    isCentred: true,
  };
}

/**
 * A scale may have either sign. The level that is farthest from zero is the lowest, so most trials put a group's extreme
 * value near that level, and the rest near the highest.
 */
function trialsNearLowest(levels: readonly number[]): number[] {
  const lowest = levels[0];
  const highest = levels.at(-1)!;
  const relativeGap = (levels[1] - lowest) / -lowest;
  const factors = (count: number): number[] => linspace(1 - relativeGap, 1 + Math.min(3 * relativeGap, 0.25), count);
  return [...factors(16).map((factor) => factor / lowest), ...factors(8).map((factor) => factor / highest)];
}

/** With 64 levels for 16 weights, neither sign is much better, and a lucky fit can pay for a fifth more range. */
function trialsNearBothEnds(levels: readonly number[], countPerEnd: number): number[] {
  return [levels[0], levels.at(-1)!].flatMap((end) => linspace(0.98, 1.2, countPerEnd).map((factor) => factor / end));
}
