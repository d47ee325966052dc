import { setTimeout as sleep } from "node:timers/promises";
import { messageOf, RunError } from "../../base/errors.ts";
import type { Reporter } from "../../base/reporter.ts";
import { slurm } from "./commands.ts";
import { causeOf, deviceOf } from "./log.ts";
import { hasEnded, isCompleting, type JobStatus, listJobs } from "./queue.ts";
import type { SubmittedJob } from "./submit.ts";

/** The pause between two polls of the queue is a twentieth of the wait so far, within these bounds. */
const MIN_PAUSE_MS = 500;
const MAX_PAUSE_MS = 30_000;
/** A busy or restarting controller may fail to answer, so squeue is tried this many times in a row. */
const MAX_SQUEUE_ATTEMPTS = 10;

/**
 * Waits until each run has succeeded or has a job that failed, and returns each run's failure, if any. A run is a list
 * of jobs in which each comes after its dependencies. Jobs that depend on a failed one are cancelled, and others go on.
 */
export async function waitForRuns(
  runs: readonly (readonly SubmittedJob[])[],
  reporter: Reporter,
): Promise<(string | undefined)[]> {
  const unfinished = new Map(runs.flat().map((job) => [job.id, job]));
  const failures = new Map<string, string>();
  const reportedStates = new Map<string, string>();
  const failureOf = (run: readonly SubmittedJob[]): string | undefined =>
    run.map(({ id }) => failures.get(id)).find(Boolean);
  const isOver = (run: readonly SubmittedJob[]): boolean =>
    failureOf(run) !== undefined || run.every(({ id }) => !unfinished.has(id));
  if (unfinished.size === 0) return runs.map(() => undefined);

  using progress = reporter.progress(`${unfinished.size} Slurm jobs`, unfinished.size);
  const start = performance.now();
  while (!runs.every(isOver)) {
    const pause = Math.min(Math.max((performance.now() - start) / 20, MIN_PAUSE_MS), MAX_PAUSE_MS);
    await sleep(pause);
    const listings = new Map((await listJobsWithRetries(pause, reporter)).map((listing) => [listing.id, listing]));
    const toCancel: string[] = [];
    for (const job of unfinished.values()) {
      const listing = listings.get(job.id);
      const dependencyFailure = job.after.map((id) => failures.get(id)).find(Boolean);
      if (dependencyFailure) {
        unfinished.delete(job.id);
        failures.set(job.id, dependencyFailure);
        if (listing?.state === "PENDING") toCancel.push(job.id);
      } else if (listing && !hasEnded(listing)) {
        const state = describeState(listing);
        if (!state || state === reportedStates.get(job.id)) continue;
        reporter.info(`${labelOf(job)} ${state}.`);
        reportedStates.set(job.id, state);
      } else if (await succeeded(job, listing)) {
        unfinished.delete(job.id);
        progress.advance();
      } else {
        // Slurm may cancel a job while its failed dependency is still completing, and only that one has the cause.
        if (job.after.some((id) => isCompleting(listings.get(id)))) continue;
        unfinished.delete(job.id);
        failures.set(job.id, await describeFailure(job, listing));
      }
    }
    // Slurm cancels these jobs too, but only one link of a chain in each round of its scheduler.
    if (toCancel.length > 0) {
      await slurm("scancel", ["--quiet", ...toCancel]).catch((error) => reporter.warn(messageOf(error)));
    }
  }
  return runs.map(failureOf);
}

async function listJobsWithRetries(pause: number, reporter: Reporter): Promise<JobStatus[]> {
  for (let attempt = 1;; attempt++) {
    try {
      return await listJobs();
    } catch (error) {
      if (attempt === MAX_SQUEUE_ATTEMPTS) {
        throw new RunError(`${messageOf(error)}\nThe jobs may go on. The same command waits for them again.`);
      }
      reporter.warn(`${messageOf(error)}; trying again.`);
      await sleep(pause);
    }
  }
}

/** Whether a job that has ended succeeded. Its log tells if Slurm does not list it any more. */
async function succeeded(job: SubmittedJob, listing?: JobStatus): Promise<boolean> {
  return listing ? listing.state === "COMPLETED" : await deviceOf(job) !== undefined;
}

function labelOf({ id, stage }: SubmittedJob): string {
  return `Job ${id} (${stage})`;
}

/** Describes the state of a job that has not ended, or gives undefined if it is not worth reporting. */
function describeState({ state, reason }: JobStatus): string | undefined {
  if (state === "COMPLETING" || (state === "PENDING" && ["None", "Dependency"].includes(reason))) return undefined;
  if (["REQUEUE_HOLD", "SPECIAL_EXIT"].includes(state)) return "was requeued, and is held until `scontrol release`";
  return state === "PENDING" ? `is pending: ${reason}` : `is ${state.toLowerCase()}`;
}

async function describeFailure(job: SubmittedJob, listing?: JobStatus): Promise<string> {
  const endings: Record<string, string> = {
    FAILED: "failed",
    CANCELLED: "was cancelled",
    PENDING: "waits for a job that failed",
    TIMEOUT: "reached its time limit (see --time)",
    OUT_OF_MEMORY: "ran out of memory (see --memory)",
  };
  const ending = listing ? endings[listing.state] ?? `ended as ${listing.state}` : "left the queue unfinished";
  const cause = await causeOf(job);
  if (!cause) return `${labelOf(job)} ${ending} and wrote nothing to ${job.log}`;
  return `${labelOf(job)} ${ending}: ${cause}\nIts log is ${job.log}`;
}
