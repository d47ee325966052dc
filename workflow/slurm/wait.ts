import { setTimeout as sleep } from "node:timers/promises";
import { messageOf, RunError } from "../../base/errors.ts";
import type { Reporter } from "../../base/reporter.ts";
import { slurm } from "./commands.ts";
import { causeOf, deviceOf } from "./log.ts";
import { hasEnded, isCompleting, type Listing, listJobs } from "./queue.ts";
import type { Submitted } from "./submit.ts";

/** The pause between two looks at the queue is a twentieth of the wait so far, within these milliseconds. */
const [SHORTEST_PAUSE, LONGEST_PAUSE] = [500, 30_000];
/** A busy or restarting controller may fail to answer so many times in a row. */
const PATIENCE = 10;

/**
 * Waits until each run, a list of jobs with each after its needs, has succeeded or has a job that failed. Returns each
 * run's failure, if any. Jobs that wait for a failed one are cancelled; all others go on.
 */
export async function waitForRuns(
  runs: readonly (readonly Submitted[])[],
  reporter: Reporter,
): Promise<(string | undefined)[]> {
  const open = new Map(runs.flat().map((job) => [job.id, job]));
  const [failures, states] = [new Map<string, string>(), new Map<string, string>()];
  const failureOf = (run: readonly Submitted[]): string | undefined =>
    run.map(({ id }) => failures.get(id)).find(Boolean);
  const isOver = (run: readonly Submitted[]): boolean => !!failureOf(run) || run.every(({ id }) => !open.has(id));
  if (open.size === 0) return runs.map(() => undefined);

  using progress = reporter.progress(`${open.size} Slurm jobs`, open.size);
  for (const start = performance.now(); !runs.every(isOver);) {
    const pause = Math.min(Math.max((performance.now() - start) / 20, SHORTEST_PAUSE), LONGEST_PAUSE);
    await sleep(pause);
    const listings = new Map((await listPatiently(pause, reporter)).map((listing) => [listing.id, listing]));
    const stranded: string[] = [];
    for (const job of open.values()) {
      const listing = listings.get(job.id);
      const inherited = job.after.map((id) => failures.get(id)).find(Boolean);
      if (listing && !hasEnded(listing) && !inherited) {
        const state = describeState(listing);
        if (state && state !== states.get(job.id)) reporter.info(`${labelOf(job)} ${state}.`);
        if (state) states.set(job.id, state);
        continue;
      }
      // Slurm may cancel a job while the need that failed is still completing, and only the need has the cause.
      if (!inherited && !await succeeded(job, listing) && job.after.some((id) => isCompleting(listings.get(id)))) {
        continue;
      }
      open.delete(job.id);
      if (inherited && listing?.state === "PENDING") stranded.push(job.id);
      if (inherited) failures.set(job.id, inherited);
      else if (await succeeded(job, listing)) progress.advance();
      else failures.set(job.id, await describeFailure(job, listing));
    }
    // Slurm cancels them too, but only one link of a chain in each round of its scheduler.
    if (stranded.length > 0) await slurm("scancel", ["--quiet", ...stranded]).catch((e) => reporter.warn(messageOf(e)));
  }
  return runs.map(failureOf);
}

async function listPatiently(pause: number, reporter: Reporter): Promise<Listing[]> {
  for (let attempt = 1;; attempt++) {
    try {
      return await listJobs();
    } catch (error) {
      if (attempt === PATIENCE) {
        throw new RunError(`${messageOf(error)}\nThe jobs may go on. The same command waits for them again.`);
      }
      reporter.warn(`${messageOf(error)}; trying again.`);
      await sleep(pause);
    }
  }
}

async function succeeded(job: Submitted, listing?: Listing): Promise<boolean> {
  return listing ? listing.state === "COMPLETED" : await deviceOf(job) !== undefined;
}

function labelOf({ id, stage }: Submitted): string {
  return `Job ${id} (${stage})`;
}

/** What is worth saying about a job that has not ended. */
function describeState({ state, reason }: Listing): string | undefined {
  if (state === "COMPLETING" || (state === "PENDING" && ["None", "Dependency"].includes(reason))) return undefined;
  if (["REQUEUE_HOLD", "SPECIAL_EXIT"].includes(state)) return "was requeued, and is held until `scontrol release`";
  return state === "PENDING" ? `is pending: ${reason}` : `is ${state.toLowerCase()}`;
}

async function describeFailure(job: Submitted, listing?: Listing): Promise<string> {
  const endings: Record<string, string> = {
    FAILED: "failed",
    CANCELLED: "was cancelled",
    PENDING: "waits for a job that failed",
    TIMEOUT: "reached its time limit (see --time)",
    OUT_OF_MEMORY: "ran out of memory (see --memory)",
  };
  const ending = listing ? endings[listing.state] ?? `ended as ${listing.state}` : "left the queue unfinished";
  const cause = await causeOf(job);
  return `${labelOf(job)} ${ending}${cause ? `: ${cause}\nIts log is ${job.log}` : ` and wrote nothing to ${job.log}`}`;
}
