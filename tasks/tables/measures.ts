/** The measures that a column can show. Each says which stage it needs, and how its value is read and formatted. */
import { formatBytes, formatSeconds } from "../../base/units.ts";
import { SELECTION } from "../../stages/select/artifact.ts";
import type { Options } from "../options/schema.ts";
import type { Artifact } from "../../workflow/store.ts";
import type { Stage } from "../pipeline/plan.ts";
import type { Result } from "../pipeline/result.ts";
import type { Column } from "./definitions.ts";

/** A job whose artifacts are all in the store. */
export interface FinishedJob {
  readonly result: Result;
  readonly artifacts: readonly Artifact[];
}

/** A quantity that a column can show, such as perplexity. */
export interface Measure {
  readonly label: string;
  readonly unit: keyof typeof FORMATS;
  /** Whether the row of the dense model has a value for this measure. */
  readonly appliesToDense?: boolean;
  /** Returns the last stage that a job must run. */
  target(options: Options): Stage;
  /** Reads the value. For `gap` this is only the log-perplexity, because the gap also depends on the baseline's row. */
  read(job: FinishedJob, column: Column): number | Promise<number>;
}

const GIB = 2 ** 30;

/** The function that formats a value, for each unit. */
export const FORMATS = {
  perplexity(value: number): string {
    if (value < 1000) return value.toFixed(2);
    return value < 1e6 ? value.toFixed(0) : value.toExponential(1);
  },
  nats: (value: number): string => value.toFixed(3),
  share: (value: number): string => value.toFixed(3),
  percent: (value: number): string => `${value.toFixed(1)}%`,
  accuracy: (value: number): string => value.toFixed(2),
  // Times and sizes are formatted with as many digits as the published figures have.
  seconds(value: number): string {
    if (value < 3600) return formatSeconds(value);
    const rounded = Math.round(value);
    return value < 10 * 3600 ? `${Math.floor(rounded / 60)} min ${rounded % 60} s` : `${(value / 3600).toFixed(1)} h`;
  },
  GiB(value: number): string {
    if (value < 0.1) return formatBytes(value * GIB);
    const decimals = value < 10 ? 2 : 1;
    return `${Number(value.toFixed(decimals))} GiB`;
  },
};

/** Calibration ends with `fold`, except for OmniQuant, which learns its transforms while it rounds the weights. */
function lastCalibrationStage({ weights }: Options): Stage {
  return weights === "omniquant" ? "gptq" : "fold";
}

/** A job scores exactly one text, and this returns that score. */
function scoreOf({ result }: FinishedJob): Result["perplexity"][string] {
  return Object.values(result.perplexity)[0];
}

/** Sums the time or the size of a job's artifacts, without those of the excluded stages. */
function total({ artifacts }: FinishedJob, field: "seconds" | "bytes", excludedStages: string[] = []): number {
  const included = artifacts.filter(({ stage }) => !excludedStages.includes(stage));
  return included.reduce((sum, artifact) => sum + artifact[field], 0);
}

/** Every measure, under the name that a table's definition uses for it. */
export const MEASURES: Record<Column["measure"], Measure> = {
  perplexity: {
    label: "Perplexity",
    unit: "perplexity",
    appliesToDense: true,
    target: () => "eval",
    read: (job) => scoreOf(job).quantized,
  },
  gap: { label: "Gap closed", unit: "percent", target: () => "eval", read: (job) => Math.log(scoreOf(job).quantized) },
  kl: { label: "KL", unit: "nats", target: () => "eval", read: (job) => scoreOf(job).kl },
  zeroShot: {
    label: "Zero-shot, %",
    unit: "accuracy",
    appliesToDense: true,
    target: () => "eval",
    read: ({ result }) => 100 * result.taskMean!.quantized,
  },
  optimizationTime: {
    label: "Optimization time",
    unit: "seconds",
    target: lastCalibrationStage,
    read: (job) => total(job, "seconds", ["capture", "select", "fold"]),
  },
  calibrationTime: {
    label: "Calibration time",
    unit: "seconds",
    target: lastCalibrationStage,
    read: (job) => total(job, "seconds"),
  },
  calibrationMemory: {
    label: "Peak memory",
    unit: "GiB",
    target: lastCalibrationStage,
    read: ({ artifacts }) => Math.max(...artifacts.map(({ peakMemoryBytes }) => peakMemoryBytes)) / GIB,
  },
  calibrationDisk: {
    label: "Disk",
    unit: "GiB",
    target: lastCalibrationStage,
    read: (job) => total(job, "bytes", ["fold", "gptq"]) / GIB,
  },
  quantizationTime: {
    label: "Total time",
    unit: "seconds",
    target: () => "gptq",
    read: (job) => total(job, "seconds"),
  },
  extraMultiplications: {
    label: "Added multiplications",
    unit: "percent",
    target: lastCalibrationStage,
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
      // The array ends at the budget that selects every winner, and from there on nothing is missed.
      return missProbability.data[(column as { budget: number }).budget - 1] ?? 0;
    },
  },
};

/** Returns the dense model's log-perplexity on a job's text. */
export function denseLogPerplexity(job: FinishedJob): number {
  return Math.log(scoreOf(job).dense);
}
