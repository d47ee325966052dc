import { formatBytes, formatSeconds } from "../../base/units.ts";
import { table } from "../cli/table.ts";

/** The time and memory of one run. */
export interface Timing {
  /** The wall-clock time. For a command of thinquant, it includes starting the process. */
  readonly seconds: number;
  readonly peakMemoryBytes: number;
  /** The seconds that each stage took. */
  readonly stages: Record<string, number>;
}

/** Returns the seconds that have passed since `startTime`, which is a value of `performance.now()`. */
export function secondsSince(startTime: number): number {
  return (performance.now() - startTime) / 1000;
}

/** Formats runs as a table with one column for each run, and one row for each stage that any of them has. */
export function timingTable(runs: Record<string, Timing>): string {
  const timings = Object.values(runs);
  // The run with the most stages goes first, so that it decides the order of the rows.
  const stageLists = timings.map(({ stages }) => Object.keys(stages)).sort((a, b) => b.length - a.length);
  const stageRows = [...new Set(stageLists.flat())].map((stage) => [
    stage,
    ...timings.map(({ stages }) => (stage in stages ? formatSeconds(stages[stage]) : "")),
  ]);
  return table([
    ["", ...Object.keys(runs)],
    ...stageRows,
    ["total", ...timings.map(({ seconds }) => formatSeconds(seconds))],
    ["peak memory", ...timings.map(({ peakMemoryBytes }) => formatBytes(peakMemoryBytes))],
  ]);
}
