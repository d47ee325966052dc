import { sumOf } from "../../base/array.ts";
import type { SourceQuantization } from "../../models/checkpoint/quantized/decode.ts";
import type { BlockNoise } from "../../models/noise.ts";
import type { QuantizedScore, Score } from "../../stages/eval/artifact.ts";
import type { TaskScore } from "../../stages/eval/zero_shot.ts";
import type { GptqSummary } from "../../stages/gptq/artifact.ts";
import { shardsOf, type Step } from "../../workflow/graph.ts";
import { peakMemory } from "../../workflow/memory.ts";
import type { RunOptions } from "../options/schema.ts";
import type { Artifact } from "../../workflow/store.ts";
import { type Cost, costOf } from "./cost.ts";
import { withFileBits } from "./file_cost.ts";
import { type Stage, STAGES } from "./plan.ts";
import type { Prepared } from "./prepare.ts";
import { type Transfers, transfersOf } from "./transfers.ts";

/** What a run found. `--json` prints exactly this. */
export interface Result {
  readonly options: RunOptions;
  readonly device: "cpu" | "webgpu";
  /** Present if the checkpoint was itself quantized. The "dense" scores are then those of its decoded weights. */
  readonly sourceQuantization?: SourceQuantization;
  /** By the text's name. Empty if the run stopped before eval. */
  readonly perplexity: Record<string, TextResult>;
  /** Zero-shot tasks, by name. */
  readonly tasks: Record<string, TaskResult>;
  /** The mean of the tasks' `acc_norm`, or `acc` where there is none. Absent without tasks. */
  readonly taskMean?: { readonly dense: number; readonly quantized: number };
  /** What the quantized model costs to store and run. Absent if the run stopped before fold. */
  readonly cost?: Cost;
  /** The stages that the options call for, in order. */
  readonly stages: StageResult[];
  readonly peakMemoryBytes: number;
  /** The transfers of the stages that ran. On Slurm, this is absent if a job's log does not tell them. */
  readonly transfers?: Transfers;
}

/** Both models' perplexity on one text, and how it was measured. */
export interface TextResult extends Omit<Score, "perplexity"> {
  readonly dense: number;
  readonly quantized: number;
  /** The mean KL divergence of the quantized model's predictions from the dense one's, in nats. */
  readonly kl: number;
  /** The share of tokens at which both find the same token likeliest. */
  readonly top1: number;
  /** Signal-to-noise ratios, by block. */
  readonly noise: BlockNoise[];
}

/** Both models' accuracy on one task, with standard errors. */
export interface TaskResult {
  readonly dense: Omit<TaskScore, "items">;
  readonly quantized: Omit<TaskScore, "items">;
  readonly items: number;
}

/**
 * A stage's artifact. eval has one for each text and model: `key` and `path` are then the last one's, and `parts`
 * lists them all. The time and bytes of shards count toward the artifact that merges them.
 */
export interface StageResult {
  readonly name: Stage;
  readonly key: string;
  readonly cached: boolean;
  /** How long it took when it was made, also if that was in an earlier run. */
  readonly seconds: number;
  readonly bytes: number;
  readonly path: string;
  readonly summary?: unknown;
  readonly parts?: Omit<StageResult, "name" | "summary" | "parts">[];
}

/** Puts together the result of a run that has finished. */
export async function describeResult(prepared: Prepared, artifacts: ReadonlyMap<Step, Artifact>): Promise<Result> {
  const { run, stages } = prepared;
  const artifactOf = (step: Step | undefined): Artifact | undefined => step && artifacts.get(step);
  const stageResults = describeStages(artifacts);
  const tasks = describeTasks(prepared, artifacts);
  const taskMean = prepared.tasks.length > 0 ? { taskMean: meanAccuracies(Object.values(tasks)) } : {};
  const hasModel = stageResults.some(({ name }) => name === "fold" || name === "gptq" || name === "eval");
  const types = (artifactOf(stages.gptq)?.summary as GptqSummary | undefined)?.types;
  const isRotated = stages.complete !== undefined;
  const modelCost = hasModel && await costOf(run, artifactOf(stages.fold), isRotated, types);
  const cost = modelCost ? { cost: await withFileBits(modelCost, prepared, types) } : {};
  const { sourceQuantization } = prepared.checkpoint;
  return {
    options: run.options,
    device: run.backend.name,
    ...(sourceQuantization ? { sourceQuantization } : {}),
    perplexity: describeTexts(prepared, artifacts),
    tasks,
    ...taskMean,
    ...cost,
    stages: stageResults,
    peakMemoryBytes: peakMemory(),
    transfers: transfersOf(run),
  };
}

function describeTexts({ scores }: Prepared, artifacts: ReadonlyMap<Step, Artifact>): Result["perplexity"] {
  return Object.fromEntries(scores.map(({ text, dense, quantized }) => {
    const denseScore = artifacts.get(dense)!.summary as Score;
    const { perplexity, ...details } = artifacts.get(quantized)!.summary as QuantizedScore;
    return [text.name, { dense: denseScore.perplexity, quantized: perplexity, ...details }];
  }));
}

function describeTasks({ tasks }: Prepared, artifacts: ReadonlyMap<Step, Artifact>): Result["tasks"] {
  return Object.fromEntries(tasks.map((steps) => {
    const { items, ...dense } = artifacts.get(steps.dense)!.summary as TaskScore;
    const { items: _, ...quantized } = artifacts.get(steps.quantized)!.summary as TaskScore;
    return [steps.task.name, { dense, quantized, items }];
  }));
}

function meanAccuracies(tasks: readonly TaskResult[]): Result["taskMean"] {
  const meanOf = (model: "dense" | "quantized"): number =>
    sumOf(tasks, (task) => task[model].acc_norm ?? task[model].acc) / tasks.length;
  return { dense: meanOf("dense"), quantized: meanOf("quantized") };
}

/** One entry for each stage that has an artifact, in the order of the stages. */
function describeStages(artifacts: ReadonlyMap<Step, Artifact>): StageResult[] {
  const wholeSteps = [...artifacts.keys()].filter(({ shard }) => !shard);
  return STAGES.flatMap((name) => {
    const steps = wholeSteps.filter(({ stage }) => stage === name);
    return steps.length > 0 ? [describeStage(name, steps.map((step) => withShards(step, artifacts)))] : [];
  });
}

/** A step's artifact, with the time and the bytes of any shards added to its own. */
function withShards(step: Step, artifacts: ReadonlyMap<Step, Artifact>): Artifact {
  const parts = [step, ...shardsOf(step)].map((part) => artifacts.get(part)!);
  return { ...parts[0], ...totalsOf(parts) };
}

function totalsOf(artifacts: readonly Artifact[]): Pick<Artifact, "cached" | "seconds" | "bytes"> {
  return {
    cached: artifacts.every(({ cached }) => cached),
    seconds: sumOf(artifacts, ({ seconds }) => seconds),
    bytes: sumOf(artifacts, ({ bytes }) => bytes),
  };
}

function describeStage(name: Stage, artifacts: Artifact[]): StageResult {
  const parts = artifacts.map(({ key, cached, seconds, bytes, path }) => ({ key, cached, seconds, bytes, path }));
  if (parts.length === 1) return { name, ...parts[0], summary: artifacts[0].summary };
  return { name, ...parts.at(-1)!, ...totalsOf(artifacts), parts };
}
