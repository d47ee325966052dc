import type { BlockNoise } from "../../models/noise.ts";
import type { QuantizedScore, Score } from "../../stages/eval/artifact.ts";
import type { TaskScore } from "../../stages/eval/zero_shot.ts";
import type { GptqSummary } from "../../stages/gptq/artifact.ts";
import { neededSteps, type Step } from "../../workflow/graph.ts";
import { peakMemory } from "../../workflow/memory.ts";
import type { RunOptions } from "../options/schema.ts";
import type { Artifact } from "../../workflow/store.ts";
import { type Cost, costOf } from "./cost.ts";
import { type Stage, STAGES } from "./plan.ts";
import type { Prepared } from "./prepare.ts";
import { type Transfers, transfersOf } from "./transfers.ts";

/** What a run found. `--json` prints exactly this. */
export interface Result {
  readonly options: RunOptions;
  readonly device: "cpu" | "webgpu";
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
  /** Of the stages that ran. On Slurm, absent if a job's log does not tell them. */
  readonly transfers?: Transfers;
}

/** Both models' perplexity on one text, with the protocol. */
export interface TextResult extends Omit<Score, "perplexity"> {
  readonly dense: number;
  readonly quantized: number;
  /** The mean KL divergence of the quantized model's predictions from the dense one's, in nats. */
  readonly kl: number;
  /** The share of tokens at which both find the same word likeliest. */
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
export async function describeResult(
  { run, scores, tasks, stages }: Prepared,
  artifacts: ReadonlyMap<Step, Artifact>,
): Promise<Result> {
  const of = (stage: Stage): Artifact[] =>
    [...artifacts.keys()].filter((step) => step.stage === stage && !step.shard).map((step) =>
      withShards(step, artifacts)
    );
  const perplexity = scores.map(({ text, dense, quantized }) => {
    const { perplexity, ...rest } = artifacts.get(quantized)!.summary as QuantizedScore;
    return [text.name, { dense: (artifacts.get(dense)!.summary as Score).perplexity, quantized: perplexity, ...rest }];
  });
  const accuracies = tasks.map(({ task, ...steps }): [string, TaskResult] => {
    const [{ items, ...dense }, { items: _, ...quantized }] = [steps.dense, steps.quantized]
      .map((step) => artifacts.get(step)!.summary as TaskScore);
    return [task.name, { dense, quantized, items }];
  });
  const meanOf = (model: "dense" | "quantized"): number =>
    accuracies.reduce((sum, [, result]) => sum + (result[model].acc_norm ?? result[model].acc), 0) / tasks.length;
  const rounded = (stages.gptq && artifacts.get(stages.gptq))?.summary as GptqSummary | undefined;
  const built = ["fold", "gptq", "eval"].some((stage) => of(stage as Stage).length > 0);
  return {
    options: run.options,
    device: run.backend.name,
    perplexity: Object.fromEntries(perplexity),
    tasks: Object.fromEntries(accuracies),
    ...(tasks.length > 0 && { taskMean: { dense: meanOf("dense"), quantized: meanOf("quantized") } }),
    ...(built &&
      { cost: await costOf(run, stages.fold && artifacts.get(stages.fold), Boolean(stages.complete), rounded?.types) }),
    stages: STAGES.filter((stage) => of(stage).length > 0).map((stage) => describeStage(stage, of(stage))),
    peakMemoryBytes: peakMemory(),
    transfers: transfersOf(run),
  };
}

function withShards(step: Step, artifacts: ReadonlyMap<Step, Artifact>): Artifact {
  return neededSteps(step).filter(({ shard }) => shard).map((shard) => artifacts.get(shard)!).reduce(
    (sum, { cached, seconds, bytes }) => ({
      ...sum,
      cached: sum.cached && cached,
      seconds: sum.seconds + seconds,
      bytes: sum.bytes + bytes,
    }),
    artifacts.get(step)!,
  );
}

function describeStage(name: Stage, artifacts: Artifact[]): StageResult {
  const parts = artifacts.map(({ key, cached, seconds, bytes, path }) => ({ key, cached, seconds, bytes, path }));
  if (parts.length === 1) return { name, ...parts[0], summary: artifacts[0].summary };
  return {
    name,
    ...parts.at(-1)!,
    cached: parts.every(({ cached }) => cached),
    seconds: parts.reduce((sum, { seconds }) => sum + seconds, 0),
    bytes: parts.reduce((sum, { bytes }) => sum + bytes, 0),
    parts,
  };
}
