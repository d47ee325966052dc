/** Finds a step's job by its name, so that the queue itself is the only record of what has been submitted. */
import { join } from "node:path";
import { messageOf } from "../../base/errors.ts";
import type { Reporter } from "../../base/reporter.ts";
import { ifPresent } from "../disk.ts";
import { identityOf, type Step } from "../graph.ts";
import { sha256 } from "../hashing.ts";
import { slurm } from "./commands.ts";

/** One step as a job. */
export interface Job {
  /** The id as Slurm's commands take it: `12`, or `12_0` for a shard in an array. */
  readonly id: string;
  readonly name: string;
  readonly log: string;
}

/** What squeue says of a job. */
export interface JobStatus {
  readonly id: string;
  readonly name: string;
  /** PENDING, RUNNING, COMPLETED, FAILED and so on. */
  readonly state: string;
  /** Why it is pending, or "None". */
  readonly reason: string;
}

const END_STATES = /^(COMPLETED|FAILED|CANCELLED|TIMEOUT|OUT_OF_MEMORY|PREEMPTED|NODE_FAIL|BOOT_FAIL|DEADLINE)$/;

/** Lists the user's thinquant jobs, including those that have ended in the last minutes. */
export async function listJobs(): Promise<JobStatus[]> {
  const text = await slurm("squeue", [
    "--me",
    "--all",
    "--array",
    "--states=all",
    "--noheader",
    "--format=%i|%T|%j|%r",
  ]);
  return text.split("\n").flatMap((line) => {
    const [id, state, name, reason] = line.split("|");
    return name?.startsWith("thinquant-") ? [{ id, state, name, reason }] : [];
  });
}

/** Whether a job will do nothing more. A job that is requeued never shows one of the end states. */
export function hasEnded({ state, reason }: JobStatus): boolean {
  return END_STATES.test(state) || reason === "DependencyNeverSatisfied";
}

/** Whether a job's processes are being ended. squeue does not show yet whether it will end or be requeued. */
export function isCompleting(listing?: JobStatus): boolean {
  return listing?.state === "COMPLETING";
}

/** A job's number, which rises from one submission to the next. The jobs of an array share it. */
export function numberOf({ id }: { id: string }): number {
  return parseInt(id);
}

/** The folder for the logs of a store's jobs. */
export function logFolder(store: string): string {
  return join(store, "slurm");
}

/** The name of the job or array that puts a step's result into `store`. It holds none of the user's text. */
export function jobName(store: string, step: Step): string {
  return `thinquant-${step.stage}-${sha256(`${Deno.realPathSync(store)} ${identityOf(step)}`).slice(0, 16)}`;
}

/** The job with this name and id. */
export function jobOf(store: string, { name, id }: { name: string; id: string }): Job {
  return { id, name, log: join(logFolder(store), `${name}-${id}.log`) };
}

/**
 * Gives the latest job of each step that has one. Slurm is asked only if jobs were ever submitted for this store. If it
 * does not answer, there is a warning and no job is shown.
 */
export async function jobsOf(
  store: string,
  steps: readonly Step[],
  reporter: Reporter,
): Promise<Map<Step, Job & JobStatus>> {
  if (steps.length === 0 || !await ifPresent(Deno.stat(logFolder(store)))) return new Map();
  const listings = await listJobs().catch((error) => {
    reporter.warn(`Slurm's jobs are not shown: ${messageOf(error)}`);
    return [];
  });
  const jobs = new Map<Step, Job & JobStatus>();
  for (const step of steps) {
    const listing = latestJob(listings, store, step);
    if (listing) jobs.set(step, { ...listing, ...jobOf(store, listing) });
  }
  return jobs;
}

/** The job for `step` that was submitted last, if Slurm still knows it. */
export function latestJob(listings: readonly JobStatus[], store: string, step: Step): JobStatus | undefined {
  const name = jobName(store, step);
  const arrayIndex = step.shard?.index.toString();
  const matches = listings.filter((listing) => listing.name === name && listing.id.split("_")[1] === arrayIndex);
  return matches.sort((a, b) => numberOf(a) - numberOf(b)).at(-1);
}
