/** The share of a run that more cores do not shorten, and the speed-up that this allows. */
import { mapValues } from "../../../base/records.ts";
import { formatSeconds } from "../../../base/units.ts";
import { table } from "../../cli/table.ts";
import type { Split } from "../jobs/threads.ts";
import type { Lab } from "../lab.ts";
import { SHAPES } from "../shapes.ts";

const SHAPE = { ...SHAPES["SmolLM2-1.7B"], layers: 1, vocabulary: 2048 };
const [LENGTH, MEASURED, FULL] = [2048, [1, 8], 128];
const CORES = [8, 16, 64];

/** By the number of windows. The last is a projection from the others. */
export type Threads = Record<number, Split>;

/** One block on few windows and on more, and from those on the paper's. */
export async function measureThreads(lab: Lab): Promise<Threads> {
  await using model = lab.folder();
  const request = { folder: model.path, shape: SHAPE, tokens: MEASURED[1] * LENGTH };
  const inputs = await lab.job("threads: writing the model", "writeRandomModel", request);
  const [few, more] = await Array.fromAsync(MEASURED, async (samples) => {
    await using store = lab.folder();
    return await lab.job(`threads: ${samples} windows`, "splitTime", {
      ...inputs,
      samples,
      seqLen: LENGTH,
      store: store.path,
    });
  });
  const steps = (FULL - MEASURED[1]) / (MEASURED[1] - MEASURED[0]);
  const full = mapValues(more, (seconds, part) => seconds + steps * Math.max(0, seconds - few[part]));
  return { [MEASURED[0]]: few, [MEASURED[1]]: more, [FULL]: full };
}

/** The shares for people to read. */
export function showThreads(splits: Threads): string[] {
  const rows = Object.entries(splits).map(([windows, { parallel, serial }]) => [
    `${windows}${Number(windows) === FULL ? " (projected)" : ""}`,
    formatSeconds(parallel + serial),
    `${(100 * serial / (parallel + serial)).toFixed(1)}%`,
    ...CORES.map((cores) => `${((parallel + serial) / (parallel / cores + serial)).toFixed(1)}×`),
  ]);
  return [
    "One block of SmolLM2-1.7B's widths on one thread, and the most that more cores can gain if the kernels scale perfectly",
    table([[`windows of ${LENGTH}`, "time", "serial", ...CORES.map((cores) => `${cores} cores`)], ...rows]),
  ];
}
