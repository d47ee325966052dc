/** What a column can measure: how far its job must run, how it is read from the artifacts, and how it is written. */
import { formatBytes, formatSeconds } from "../../base/units.ts";
import { SELECTION } from "../../stages/select/artifact.ts";
import type { Options } from "../options/schema.ts";
import type { Artifact } from "../../workflow/store.ts";
import type { Stage } from "../pipeline/plan.ts";
import type { Result } from "../pipeline/result.ts";
import type { Column } from "./definitions.ts";

/** A job that is whole in the store. */
export interface Finished {
  readonly result: Result;
  readonly artifacts: readonly Artifact[];
}

/** One kind of figure. */
export interface Measure {
  readonly label: string;
  readonly unit: keyof typeof FORMATS;
  /** Whether the dense model has this figure. */
  readonly ofDense?: boolean;
  target(options: Options): Stage;
  /** Of `gap`, only the log-perplexity: the gap needs other rows. */
  read(job: Finished, column: Column): number | Promise<number>;
}

const GIB = 2 ** 30;

/** How a value of each unit is written for people. */
export const FORMATS = {
  perplexity: (value: number): string => value < 1e6 ? value.toFixed(value < 1000 ? 2 : 0) : value.toExponential(1),
  nats: (value: number): string => value.toFixed(3),
  share: (value: number): string => value.toFixed(3),
  percent: (value: number): string => `${value.toFixed(1)}%`,
  accuracy: (value: number): string => value.toFixed(2),
  // These two keep the digits that the published figures have.
  seconds(value: number): string {
    if (value < 3600) return formatSeconds(value);
    const whole = Math.round(value);
    return value < 10 * 3600 ? `${Math.floor(whole / 60)} min ${whole % 60} s` : `${(value / 3600).toFixed(1)} h`;
  },
  GiB: (value: number): string =>
    value < 0.1 ? formatBytes(value * GIB) : `${Number(value.toFixed(value < 10 ? 2 : 1))} GiB`,
};

const scored = { target: (): Stage => "eval" };
const quantized = { target: (): Stage => "gptq" };
/** OmniQuant learns its transforms and rounds its weights in one procedure. */
const calibrated = { target: ({ weights }: Options): Stage => (weights === "omniquant" ? "gptq" : "fold") };

function scoreOf({ result }: Finished): Result["perplexity"][string] {
  return Object.values(result.perplexity)[0];
}

function total({ artifacts }: Finished, figure: "seconds" | "bytes", without: string[] = []): number {
  return artifacts.reduce((sum, artifact) => sum + (without.includes(artifact.stage) ? 0 : artifact[figure]), 0);
}

/** Every measure, by its name in a definition. */
export const MEASURES: Record<Column["measure"], Measure> = {
  perplexity: {
    label: "Perplexity",
    unit: "perplexity",
    ofDense: true,
    ...scored,
    read: (job) => scoreOf(job).quantized,
  },
  gap: { label: "Gap closed", unit: "percent", ...scored, read: (job) => Math.log(scoreOf(job).quantized) },
  kl: { label: "KL", unit: "nats", ...scored, read: (job) => scoreOf(job).kl },
  zeroShot: {
    label: "Zero-shot, %",
    unit: "accuracy",
    ofDense: true,
    ...scored,
    read: ({ result }) => 100 * result.taskMean!.quantized,
  },
  optimizationTime: {
    label: "Optimization time",
    unit: "seconds",
    ...calibrated,
    read: (job) => total(job, "seconds", ["capture", "select", "fold"]),
  },
  calibrationTime: { label: "Calibration time", unit: "seconds", ...calibrated, read: (job) => total(job, "seconds") },
  calibrationMemory: {
    label: "Peak memory",
    unit: "GiB",
    ...calibrated,
    read: ({ artifacts }) => Math.max(...artifacts.map(({ peakMemoryBytes }) => peakMemoryBytes)) / GIB,
  },
  calibrationDisk: {
    label: "Disk",
    unit: "GiB",
    ...calibrated,
    read: (job) => total(job, "bytes", ["fold", "gptq"]) / GIB,
  },
  quantizationTime: { label: "Total time", unit: "seconds", ...quantized, read: (job) => total(job, "seconds") },
  extraMultiplications: {
    label: "Added multiplications",
    unit: "percent",
    ...calibrated,
    read: ({ result }) => 100 * result.cost!.extraMultiplications,
  },
  missProbability: {
    label: "Miss probability",
    unit: "share",
    target: () => "select",
    async read({ artifacts }, column): Promise<number> {
      const select = artifacts.find(({ stage }) => stage === "select")!;
      const { missProbability } = await SELECTION.read(select, "r1");
      if (!missProbability) throw new RangeError("R1 is not learned, so nothing is selected for it.");
      // Once every winner is selected, nothing is missed.
      return missProbability.data[(column as { budget: number }).budget - 1] ?? 0;
    },
  },
};

/** The dense model's log-perplexity on a job's text. */
export function denseLogPerplexity(job: Finished): number {
  return Math.log(scoreOf(job).dense);
}
