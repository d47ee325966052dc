/** Projects a run's time on a GPU from its counted work and the GPU's published specifications. */
import { sumOf } from "../../../base/array.ts";
import { formatBytes, formatSeconds } from "../../../base/units.ts";
import published from "../../../data/published.json" with { type: "json" };
import { table } from "../../cli/table.ts";
import { type CaseName, CASES } from "../count_cases.ts";
import type { Overhead, Overheads } from "../jobs/overheads.ts";
import { type Costs, totalCosts } from "../costs.ts";

/** A GPU's published specifications. */
export interface Gpu {
  readonly memoryBytes: number;
  /** The f32 operations per second without tensor cores. A multiply-add counts as two. */
  readonly operations: number;
  /** The bandwidth of its memory, in bytes per second. */
  readonly bandwidth: number;
  /** The bandwidth of its bus in each direction, in bytes per second. */
  readonly bus: number;
}

/** The buses are 16 lanes of PCIe 4.0 and 5.0. The H200 is the SXM board. */
export const GPUS = {
  "RTX 4090": { memoryBytes: 24 * 2 ** 30, operations: 82.6e12, bandwidth: 1008e9, bus: 32e9 },
  "H200": { memoryBytes: 141e9, operations: 67e12, bandwidth: 4800e9, bus: 64e9 },
} satisfies Record<string, Gpu>;

/** The shares of the published rates that our kernels are assumed to reach. They have not been measured. */
const EFFICIENCY = { operations: 0.35, bandwidth: 0.6 };

/** The largest share of its time that a run spends on saving its progress. */
const CHECKPOINT_SHARE = 1 / 20;

/** The duration of one submission of work to the GPU that a tuned back end aims at. */
const SUBMISSION_SECONDS = 0.05;

const SLOWEST_GPU_OPERATIONS = Math.min(...Object.values(GPUS).map(({ operations }) => operations));

/** The number of multiply-adds that fill one submission on the slowest of the GPUs. */
export const SUBMISSION_WORK = Math.round(SUBMISSION_SECONDS * EFFICIENCY.operations * SLOWEST_GPU_OPERATIONS / 2);

/** The seconds that a run would take, in total and by what they are spent on. */
export interface GpuTime {
  readonly seconds: number;
  readonly parts: Record<"arithmetic" | "memory" | "bus" | "host" | "driver" | "checkpoints", number>;
}

/** The projected time of one case on one GPU. */
export interface GpuProjection extends GpuTime {
  readonly name: CaseName;
  readonly gpu: keyof typeof GPUS;
  /** The part of the time until the rotations or the balance are learned. */
  readonly learningSeconds: number;
  /** The two times with the host's CPU time in the place of its wall-clock time, which other processes inflate. */
  readonly byProcessorTime: Pick<GpuProjection, "seconds" | "learningSeconds">;
}

/** Converts counted work into time on a GPU. It assumes that nothing overlaps, so the parts are simply added. */
export function timeOn(gpu: Gpu, costs: Costs, overheads: Overheads["seconds"]): GpuTime {
  const work = {
    arithmetic: 2 * costs.multiplyAdds / (EFFICIENCY.operations * gpu.operations),
    memory: costs.deviceBytes / (EFFICIENCY.bandwidth * gpu.bandwidth),
    bus: (costs.uploadedBytes + costs.downloadedBytes) / (EFFICIENCY.bandwidth * gpu.bus),
    host: costs.hostSeconds,
    driver: sumOf(Object.entries(overheads), ([name, seconds]) => seconds * costs[name as Overhead]),
  };
  const seconds = sumOf(Object.values(work), (part) => part) / (1 - CHECKPOINT_SHARE);
  return { seconds, parts: { ...work, checkpoints: CHECKPOINT_SHARE * seconds } };
}

/** Projects each model and preset on each GPU, from the counted case with the most memory that fits that GPU. */
export function projectOnGpus(
  runs: Partial<Record<CaseName, Record<string, Costs>>>,
  { seconds: overheads }: Overheads,
): GpuProjection[] {
  const projections: GpuProjection[] = [];
  for (const gpu of Object.keys(GPUS) as (keyof typeof GPUS)[]) {
    for (const name of largestFittingCases(Object.keys(runs) as CaseName[], GPUS[gpu])) {
      const stages = runs[name]!;
      const { fold: _fold, gptq: _gptq, ...learningStages } = stages;
      const time = timeOn(GPUS[gpu], totalCosts(stages), overheads);
      const learningSeconds = timeOn(GPUS[gpu], totalCosts(learningStages), overheads).seconds;
      const byProcessor = (costs: Costs): number =>
        timeOn(GPUS[gpu], { ...costs, hostSeconds: costs.processorSeconds }, overheads).seconds;
      const byProcessorTime = {
        seconds: byProcessor(totalCosts(stages)),
        learningSeconds: byProcessor(totalCosts(learningStages)),
      };
      projections.push({ name, gpu, ...time, learningSeconds, byProcessorTime });
    }
  }
  return projections;
}

/** Keeps the cases that fit a GPU, except where the same model and preset also fit it with more memory. */
function largestFittingCases(names: readonly CaseName[], gpu: Gpu): CaseName[] {
  const fitting = names.filter((name) => CASES[name].deviceGiB * 2 ** 30 <= gpu.memoryBytes);
  const fittingCases = fitting.map((name) => CASES[name]);
  return fitting.filter((name) => {
    const { model, preset, deviceGiB } = CASES[name];
    return !fittingCases.some((other) =>
      other.model === model && other.preset === preset && other.deviceGiB > deviceGiB
    );
  });
}

/** Formats the projections, with all their assumptions, as paragraphs for the terminal. */
export function showGpuProjection(projections: readonly GpuProjection[], overheads: Overheads): string[] {
  const paperCosts: Record<string, { thinquant: { time: number } }> = published.tables.cost.models;
  const header = ["case", "GPU", ...Object.keys(projections[0].parts), "total", "learning", "learning in the paper"];
  const rows = projections.map(({ name, gpu, parts, seconds, learningSeconds }) => {
    const { model, preset } = CASES[name];
    const times = [...Object.values(parts), seconds, learningSeconds].map(formatSeconds);
    const isInPaper = gpu === "H200" && preset === "paper";
    return [name, gpu, ...times, isInPaper ? formatSeconds(paperCosts[model].thinquant.time) : ""];
  });
  const processorRows = projections.map((
    { name, gpu, byProcessorTime: { seconds, learningSeconds } },
  ) => [name, gpu, formatSeconds(seconds), formatSeconds(learningSeconds)]);
  return [
    "A projection, not a measurement, of the time from checkpoint to quantized weights for whole models",
    table([header, ...rows], 2),
    "The same projection with the host's CPU time on all cores as its share, which suits a busy machine better",
    table([["case", "GPU", "total", "learning"], ...processorRows], 2),
    ["The projection rests on these assumptions:", ...assumptionsOf(overheads)].join("\n- "),
  ];
}

function assumptionsOf({ adapter, seconds }: Overheads): string[] {
  const perCall = (name: Overhead): string => `${(1e6 * seconds[name]).toFixed(0)} µs`;
  const perGiB = (name: Overhead): string => `${(2 ** 30 * seconds[name]).toFixed(2)} s`;
  const specifications = Object.entries(GPUS).map(([name, { memoryBytes, operations, bandwidth, bus }]) =>
    `The ${name} has its published ${formatBytes(memoryBytes)}, ${operations / 1e12} TFLOP/s in f32, ` +
    `${bandwidth / 1e9} GB/s in memory and ${bus / 1e9} GB/s each way on the bus.`
  );
  return [
    ...specifications,
    `Our kernels reach ${100 * EFFICIENCY.operations}% of the f32 rate, ` +
    `and ${100 * EFFICIENCY.bandwidth}% of both bandwidths.`,
    "Arithmetic, memory access, transfers and the host's work never overlap.",
    "A kernel reads each operand from memory once for each pass over it, and the probe skips no activation.",
    "The host and its disk are as fast as this machine's. Downloading the model, tokenizing, tuning the kernels, " +
    "compiling shaders and the driver's search for free memory take no time.",
    `Deno and the driver cost what they cost on ${adapter}. A dispatch takes ${perCall("dispatches")}, ` +
    `a submission ${perCall("submissions")}, an upload ${perCall("uploads")} and a read-back ${
      perCall("readBacks")
    }. ` +
    `A GiB takes ${perGiB("uploadedBytes")} to upload and ${perGiB("downloadedBytes")} to download.`,
    `A submission holds up to ${1000 * SUBMISSION_SECONDS} ms of work.`,
    `Checkpoints of a run's progress take ${100 * CHECKPOINT_SHARE}% of the time, which is the most that is allowed.`,
    "The paper's published time is for learning the rotations, without folding and GPTQ.",
  ];
}
