import { type Reporter, silent } from "../../base/reporter.ts";
import { inspectSteps, neededSteps } from "../../workflow/graph.ts";
import type { Options } from "../options/schema.ts";
import { type Job, jobsOf, type Listing } from "../../workflow/slurm/queue.ts";
import type { Stage } from "../pipeline/plan.ts";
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
    readonly job?: Job & Listing;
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
  const { run, store, steps, scores, tasks, mixture } = prepared;
  const parts = new Map<unknown, string>(
    [...scores, ...tasks].flatMap((pair) => {
      const { name } = "text" in pair ? pair.text : pair.task;
      return [[pair.dense, `${name}, dense`], [pair.quantized, `${name}, quantized`]];
    }),
  );
  if (mixture?.writer) parts.set(mixture.writer, "own text");
  for (const step of steps) {
    for (const need of neededSteps(step).filter(({ shard }) => shard)) {
      const { index, count } = need.shard!;
      parts.set(need, [parts.get(step) ?? [], `shard ${index + 1} of ${count}`].flat().join(", "));
    }
  }
  const standings = await inspectSteps(store, steps);
  const jobs = await jobsOf(store.path, steps.filter((step) => !standings.get(step)!.artifact), reporter);
  const stages = [...standings].map(([step, { key, artifact, reason }]) => ({
    name: step.stage as Stage,
    part: parts.get(step),
    key: key ?? null,
    cached: artifact !== undefined,
    reason,
    bytes: artifact?.bytes,
    path: artifact?.path,
    ...(jobs.has(step) && { job: jobs.get(step) }),
  }));
  const stored = await store.list();
  const bytes = stored.reduce((sum, artifact) => sum + artifact.bytes, 0);
  return { options: run.options, stages, store: { path: store.path, artifacts: stored.length, bytes } };
}
