import { gatherRows, range } from "../../base/array.ts";
import type { Calibration } from "../run.ts";

/**
 * Keeps `count` of the calibration windows, spread evenly from the first one on. Several texts take turns in the
 * windows, so whole rounds of turns are kept or left out, and each text keeps its share.
 */
export function withFewerWindows(calibration: Calibration, count: number): Calibration {
  const { texts, windows } = calibration;
  const spacing = Math.ceil(windows / texts) / Math.ceil(count / texts);
  const kept = range(count).map((i) => texts * Math.floor(Math.floor(i / texts) * spacing) + i % texts);
  return {
    ...calibration,
    windows: count,
    async read(input) {
      const { tokens } = await calibration.read(input);
      return { tokens: gatherRows(tokens, kept) };
    },
  };
}
