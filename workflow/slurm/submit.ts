import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { InputError, RunError } from "../../base/errors.ts";
import type { Reporter } from "../../base/reporter.ts";
import { quoteForShell, shellCommand } from "../../base/shell.ts";
import { identityOf, inspectSteps, neededSteps, type Step } from "../graph.ts";
import { tryLock, waitForLock } from "../locks.ts";
import type { Store } from "../store.ts";
import { loaderVariables, slurm } from "./commands.ts";
import {
  hasEnded,
  isCompleting,
  type Job,
  jobName,
  jobOf,
  type JobStatus,
  latestJob,
  listJobs,
  logFolder,
  numberOf,
} from "./queue.ts";

/** The pauses between polls of a completing job. They add up to two minutes, four times Slurm's default KillWait. */
const COMPLETING_PAUSES_MS = [250, 250, 500, 1000, 2000, 4000, ...Array(12).fill(10_000)];

/** A job that a run waits for. */
export interface SubmittedJob extends Job {
  readonly stage: string;
  /** The ids of the jobs that must succeed first. */
  readonly after: readonly string[];
  /** Whether it was in the queue already. */
  readonly queued: boolean;
}

/** How steps become jobs. */
export interface Submission {
  /** More flags for sbatch. */
  readonly flags: readonly string[];
  readonly reporter: Reporter;
  /** Whether to run a step even if it is stored. */
  forced(step: Step): boolean;
  /** Gives the command that runs a step, as a list of arguments. A shard's index is appended as one more. */
  command(step: Step): string[];
}

/** Gives the steps that must run: those that the store lacks or that are `forced`, and all that depend on them. */
export async function stepsToRun(
  store: Store,
  steps: readonly Step[],
  forced: (step: Step) => boolean,
): Promise<Step[]> {
  const toRun = new Set<Step>();
  for (const [step, { artifact }] of await inspectSteps(store, steps)) {
    if (!artifact || forced(step) || neededSteps(step).some((need) => toRun.has(need))) toRun.add(step);
  }
  return [...toRun];
}

/** Gives a job to each step that must run: the one in the queue, or else a new one. Shards form one job array. */
export async function submitSteps(
  store: Store,
  steps: readonly Step[],
  submission: Submission,
): Promise<Map<Step, SubmittedJob>> {
  await Deno.mkdir(logFolder(store.path), { recursive: true });
  using _lock = await waitForLock(() => tryLock(join(logFolder(store.path), "submit.lock"), "exclusive"));
  const { listings, toRun } = await settledQueue(store, steps, submission);

  const jobs = new Map<Step, SubmittedJob>();
  // A group is one step, or all shards of one step.
  for (const group of Map.groupBy(toRun, identityOf).values()) {
    const { stage } = group[0];
    const dependencies = neededSteps(group[0]).flatMap((need) => jobs.get(need) ?? []);
    const after = dependencies.map(({ id }) => id);
    for (const step of group) {
      const listing = latestJob(listings, store.path, step);
      // A job that is still completing is stuck on its node, and is replaced. If it comes back, the store's locks keep
      // it apart from its replacement.
      if (!listing || hasEnded(listing) || isCompleting(listing)) continue;
      if (dependencies.every((dependency) => numberOf(dependency) < numberOf(listing))) {
        jobs.set(step, { ...jobOf(store.path, listing), stage, after, queued: true });
      } else if (listing.state === "PENDING" && !submission.forced(step)) {
        // It is older than the current job of a dependency, so it waits for an earlier job that has failed.
        await slurm("scancel", ["--quiet", listing.id]);
      }
    }
    const unsubmitted = group.filter((step) => !jobs.has(step));
    if (unsubmitted.length === 0) continue;
    const name = jobName(store.path, unsubmitted[0]);
    const number = await sbatch(store.path, name, unsubmitted, after, submission);
    for (const step of unsubmitted) {
      const id = step.shard ? `${number}_${step.shard.index}` : number;
      jobs.set(step, { ...jobOf(store.path, { name, id }), stage, after, queued: false });
    }
  }
  return jobs;
}

/**
 * Gives the queue and the steps that must run, after waiting until none of their jobs is completing. In that state a
 * job that will be requeued looks like one that was cancelled.
 */
async function settledQueue(
  store: Store,
  steps: readonly Step[],
  { forced, reporter }: Submission,
): Promise<{ listings: JobStatus[]; toRun: Step[] }> {
  for (let round = 0;; round++) {
    // The queue is read before the store, so a job that ends in between shows in at least one of them.
    const listings = await listJobs();
    const toRun = await stepsToRun(store, steps, forced);
    const completing = toRun.map((step) => latestJob(listings, store.path, step)).find(isCompleting);
    if (!completing || round === COMPLETING_PAUSES_MS.length) return { listings, toRun };
    if (round === 0) reporter.info(`Job ${completing.id} is completing. Waiting to see whether Slurm requeues it.`);
    await sleep(COMPLETING_PAUSES_MS[round]);
  }
}

/** Refuses a store in which Slurm could not write logs. */
export function checkLogFolder(store: string): void {
  if (store.includes("\\")) {
    throw new InputError(
      `Slurm cannot write a log to a path with a backslash, as in ${store}. Choose another --store.`,
    );
  }
}

/** Writes a job's script. It has no #SBATCH lines, which Slurm quotes in its own way: sbatch gets arguments instead. */
function batchScript(command: readonly string[], isArray: boolean): string {
  const variables = [...loaderVariables(), ["HF_HUB_OFFLINE", "1"], ["NO_COLOR", "1"], ["DENO_NO_UPDATE_CHECK", "1"]];
  return [
    "#!/bin/sh",
    ...variables.map(([name, value]) => `export ${name}=${quoteForShell(value)}`),
    `exec ${shellCommand(command)}${isArray ? ' "$SLURM_ARRAY_TASK_ID"' : ""}`,
    "",
  ].join("\n");
}

/** Submits one job, or one array for shards, and gives its number. */
async function sbatch(
  store: string,
  name: string,
  steps: readonly Step[],
  after: readonly string[],
  { flags, command }: Submission,
): Promise<string> {
  const indices = [...new Set(steps.flatMap(({ shard }) => shard?.index ?? []))];
  const isArray = indices.length > 0;
  // sbatch expands %j, %A and %a in the log's path, so a percent sign in the store's path is doubled.
  const logPattern = jobOf(store.replaceAll("%", "%%"), { name, id: isArray ? "%A_%a" : "%j" }).log;
  const args = [
    "--parsable",
    `--job-name=${name}`,
    `--output=${logPattern}`,
    "--open-mode=append",
    "--export=ALL",
    "--nodes=1",
    "--ntasks=1",
    "--requeue",
  ];
  if (isArray) args.push(`--array=${indices.join(",")}`);
  if (after.length > 0) args.push(`--dependency=afterok:${after.join(":")}`, "--kill-on-invalid-dep=yes");
  const printed = await slurm("sbatch", [...args, ...flags], batchScript(command(steps[0]), isArray));
  const number = /^\d+(?=;|$)/m.exec(printed)?.[0];
  if (number === undefined) throw new RunError(`sbatch printed ${JSON.stringify(printed)} instead of a job's number.`);
  return number;
}
