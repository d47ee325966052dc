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
  latestJob,
  type Listing,
  listJobs,
  logFolder,
  numberOf,
} from "./queue.ts";

/** The milliseconds between looks at a job that is completing. They pass Slurm's KillWait, of 30 s, several times. */
const SETTLING = [250, 250, 500, 1000, 2000, 4000, ...Array(12).fill(10_000)];

/** A job that a run waits for. */
export interface Submitted extends Job {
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
  /** The words of the command that runs a step. A shard's index is added as one more. */
  command(step: Step): string[];
}

/** The steps that the store lacks or that are `forced`, and those that follow from them. */
export async function dueSteps(store: Store, steps: readonly Step[], forced: (step: Step) => boolean): Promise<Step[]> {
  const due = new Set<Step>();
  for (const [step, { artifact }] of await inspectSteps(store, steps)) {
    if (!artifact || forced(step) || neededSteps(step).some((need) => due.has(need))) due.add(step);
  }
  return [...due];
}

/** Gives each step that is due a job: the one that is in the queue, or else a new one. Shards go as one array. */
export async function submitSteps(
  store: Store,
  steps: readonly Step[],
  submission: Submission,
): Promise<Map<Step, Submitted>> {
  await Deno.mkdir(logFolder(store.path), { recursive: true });
  using _lock = await waitForLock(() => tryLock(join(logFolder(store.path), "submit.lock"), "exclusive"));
  const { listings, due } = await settledQueue(store, steps, submission);

  const jobs = new Map<Step, Submitted>();
  for (const family of Map.groupBy(due, identityOf).values()) {
    const [{ stage }] = family;
    const needs = neededSteps(family[0]).flatMap((need) => jobs.get(need) ?? []);
    const after = needs.map(({ id }) => id);
    for (const step of family) {
      const found = latestJob(listings, store.path, step);
      // One that is still completing is stuck on its node. Should it come back, the store's locks keep the two apart.
      if (!found || hasEnded(found) || isCompleting(found)) continue;
      if (needs.every((need) => numberOf(need) < numberOf(found))) {
        jobs.set(step, { ...jobOf(store.path, found), stage, after, queued: true });
      } else if (found.state === "PENDING" && !submission.forced(step)) {
        // It is older than the job of one of its needs, so it waits for an earlier one, which failed.
        await slurm("scancel", ["--quiet", found.id]);
      }
    }
    const rest = family.filter((step) => !jobs.has(step));
    if (rest.length === 0) continue;
    const name = jobName(store.path, rest[0]);
    const number = await sbatch(store.path, name, rest, after, submission);
    for (const step of rest) {
      const id = step.shard ? `${number}_${step.shard.index}` : number;
      jobs.set(step, { ...jobOf(store.path, { name, id }), stage, after, queued: false });
    }
  }
  return jobs;
}

/** The queue and the due steps, once no job of theirs is completing: a requeued one looks like a cancelled one then. */
async function settledQueue(
  store: Store,
  steps: readonly Step[],
  { forced, reporter }: Submission,
): Promise<{ listings: Listing[]; due: Step[] }> {
  for (let round = 0;; round++) {
    // In this order: a job that ends in between is then in the list or in the store.
    const listings = await listJobs();
    const due = await dueSteps(store, steps, forced);
    const completing = due.map((step) => latestJob(listings, store.path, step)).find(isCompleting);
    if (!completing || round === SETTLING.length) return { listings, due };
    if (round === 0) reporter.info(`Job ${completing.id} is completing. Waiting to see whether Slurm requeues it.`);
    await sleep(SETTLING[round]);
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

/** It has no #SBATCH lines, whose quoting is Slurm's own: those settings go to sbatch as arguments. */
function batchScript(command: readonly string[], isArray: boolean): string {
  const variables = [...loaderVariables(), ["HF_HUB_OFFLINE", "1"], ["NO_COLOR", "1"], ["DENO_NO_UPDATE_CHECK", "1"]];
  return [
    "#!/bin/sh",
    ...variables.map(([name, value]) => `export ${name}=${quoteForShell(value)}`),
    `exec ${shellCommand(command)}${isArray ? ' "$SLURM_ARRAY_TASK_ID"' : ""}`,
    "",
  ].join("\n");
}

async function sbatch(
  store: string,
  name: string,
  steps: readonly Step[],
  after: readonly string[],
  { flags, command }: Submission,
): Promise<string> {
  const indices = [...new Set(steps.flatMap(({ shard }) => shard?.index ?? []))];
  const isArray = indices.length > 0;
  const printed = await slurm("sbatch", [
    "--parsable",
    `--job-name=${name}`,
    `--output=${jobOf(store.replaceAll("%", "%%"), { name, id: isArray ? "%A_%a" : "%j" }).log}`,
    "--open-mode=append",
    "--export=ALL",
    "--nodes=1",
    "--ntasks=1",
    "--requeue",
    ...(isArray ? [`--array=${indices.join(",")}`] : []),
    ...(after.length > 0 ? [`--dependency=afterok:${after.join(":")}`, "--kill-on-invalid-dep=yes"] : []),
    ...flags,
  ], batchScript(command(steps[0]), isArray));
  const number = /^\d+(?=;|$)/m.exec(printed)?.[0];
  if (number === undefined) throw new RunError(`sbatch printed ${JSON.stringify(printed)} instead of a job's number.`);
  return number;
}
