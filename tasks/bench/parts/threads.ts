/** The part `threads`, which measures the serial share of a run and so, by Amdahl's law, the best speed-up. */
import { mapValues } from "../../../base/records.ts";
import { formatSeconds } from "../../../base/units.ts";
import { table } from "../../cli/table.ts";
import type { TimeSplit } from "../jobs/threads.ts";
import type { Runner } from "../runner.ts";
import { SHAPES } from "../shapes.ts";

/** One block of SmolLM2-1.7B. The vocabulary is small, so that the block takes most of the time. */
const SHAPE = { ...SHAPES["SmolLM2-1.7B"], layers: 1, vocabulary: 2048 };
const WINDOW_LENGTH = 2048;
/** Two short runs are measured, and extrapolated linearly to the paper's number of windows. */
const FEW_WINDOWS = 1;
const MORE_WINDOWS = 8;
const PAPER_WINDOWS = 128;
const CORE_COUNTS = [8, 16, 64];

/** The split of the time for each number of windows. The largest number is extrapolated from the other two. */
export type Threads = Record<number, TimeSplit>;

/** Times one block of a random model on a single thread. */
export async function measureThreads(runner: Runner): Promise<Threads> {
  await using model = runner.tempFolder();
  const request = { folder: model.path, shape: SHAPE, tokens: MORE_WINDOWS * WINDOW_LENGTH };
  const inputs = await runner.runJob("threads: writing the model", "writeRandomModel", request);
  const measure = async (samples: number): Promise<TimeSplit> => {
    await using store = runner.tempFolder();
    const options = { ...inputs, samples, seqLen: WINDOW_LENGTH, store: store.path };
    return await runner.runJob(`threads: running with --samples ${samples}`, "timeParallelShare", options);
  };
  const few = await measure(FEW_WINDOWS);
  const more = await measure(MORE_WINDOWS);
  const extrapolation = (PAPER_WINDOWS - MORE_WINDOWS) / (MORE_WINDOWS - FEW_WINDOWS);
  const projected = mapValues(more, (seconds, part) => seconds + extrapolation * Math.max(0, seconds - few[part]));
  return { [FEW_WINDOWS]: few, [MORE_WINDOWS]: more, [PAPER_WINDOWS]: projected };
}

/** Formats the serial shares and the best speed-ups as paragraphs for the terminal. */
export function showThreads(splits: Threads): string[] {
  const header = [`windows of ${WINDOW_LENGTH}`, "time", "serial", ...CORE_COUNTS.map((cores) => `${cores} cores`)];
  const rows = Object.entries(splits).map(([windows, { parallel, serial }]) => {
    const total = parallel + serial;
    const speedUps = CORE_COUNTS.map((cores) => total / (parallel / cores + serial));
    return [
      Number(windows) === PAPER_WINDOWS ? `${windows} (projected)` : windows,
      formatSeconds(total),
      `${(100 * serial / total).toFixed(1)}%`,
      ...speedUps.map((speedUp) => `${speedUp.toFixed(1)}×`),
    ];
  });
  return [
    "One block of SmolLM2-1.7B's size on one thread, with the speed-up from more cores if the kernels scale perfectly",
    table([header, ...rows]),
  ];
}
