import { sumOf } from "../../base/array.ts";
import { type Reporter, silent } from "../../base/reporter.ts";
import { isHessiansStep } from "../../stages/keys.ts";
import { inspectSteps, shardsOf, type Step } from "../../workflow/graph.ts";
import type { Options } from "../options/schema.ts";
import { type Job, jobsOf, type JobStatus } from "../../workflow/slurm/queue.ts";
import type { Plan, Stage } from "../pipeline/plan.ts";
import { prepare } from "../pipeline/prepare.ts";

/** What the pipeline would do with some options. */
export interface Status {
  readonly options: Options;
  /** One entry for each artifact that the run needs; eval has two for each text. */
  readonly stages: {
    readonly name: Stage;
    /** Which of a stage's artifacts, or which shard, this is. */
    readonly part?: string;
    /** Null until the stages before it have run. */
    readonly key: string | null;
    readonly cached: boolean;
    /** "cached", or why it would run. */
    readonly reason: string;
    readonly bytes?: number;
    readonly path?: string;
    /** Its latest Slurm job, while Slurm knows that and the store lacks the result. */
    readonly job?: Job & JobStatus;
  }[];
  /** The whole store, with the results of other runs. */
  readonly store: { readonly path: string; readonly artifacts: number; readonly bytes: number };
}

/** Says what is cached and why each other stage would run. It computes nothing. */
export async function status(
  options: Partial<Options> = {},
  { reporter = silent }: { reporter?: Reporter } = {},
): Promise<Status> {
  await using prepared = await prepare(options, "eval", reporter);
  const { run, store, steps } = prepared;
  const parts = partNames(prepared);
  const standings = await inspectSteps(store, steps);
  const uncachedSteps = steps.filter((step) => !standings.get(step)!.artifact);
  const jobs = await jobsOf(store.path, uncachedSteps, reporter);
  const stages = await Array.fromAsync(standings, async ([step, { key, artifact, explain }]) => {
    const entry = {
      name: step.stage as Stage,
      part: parts.get(step),
      key: key ?? null,
      cached: artifact !== undefined,
      reason: await explain(),
      bytes: artifact?.bytes,
      path: artifact?.path,
    };
    return jobs.has(step) ? { ...entry, job: jobs.get(step) } : entry;
  });
  const artifacts = await store.list();
  const bytes = sumOf(artifacts, (artifact) => artifact.bytes);
  return { options: run.options, stages, store: { path: store.path, artifacts: artifacts.length, bytes } };
}

/** Names the steps that share their stage with others, such as "sotu, dense" or "own text, shard 1 of 4". */
function partNames({ steps, scores, tasks, mixture }: Plan): Map<Step, string> {
  const names = new Map<Step, string>();
  for (const scoring of [...scores, ...tasks]) {
    const { name } = "text" in scoring ? scoring.text : scoring.task;
    names.set(scoring.dense, `${name}, dense`);
    names.set(scoring.quantized, `${name}, quantized`);
  }
  if (mixture?.writer) names.set(mixture.writer, "own text");
  for (const step of steps.filter(isHessiansStep)) names.set(step, "shared Hessians");
  for (const step of steps) {
    const prefix = names.has(step) ? `${names.get(step)}, ` : "";
    const shards = shardsOf(step);
    shards.forEach((shard, index) => names.set(shard, `${prefix}shard ${index + 1} of ${shards.length}`));
  }
  return names;
}
