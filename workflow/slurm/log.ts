/** A job's log, which still says how the job ended when Slurm has forgotten it. */
import { ifPresent } from "../disk.ts";
import type { Job } from "./queue.ts";

/** The last line of a job that succeeded. */
export function successLine(device: string): string {
  return `Finished on ${device}.`;
}

/** The device that a job finished on, or undefined if it did not finish. */
export async function deviceOf(job: Job): Promise<string | undefined> {
  return /^Finished on (\w+)\.$/m.exec(await read(job))?.[1];
}

/** Gives the line in which a job logs its counters, so that {@link addCounts} can read them back. */
export function countsLine(counts: object): string {
  return `Counts: ${JSON.stringify(counts)}`;
}

/** Adds the counters that the jobs logged to this process's counters. Gives undefined if a job logged none. */
export async function addCounts<Name extends string>(
  localCounts: Record<Name, number>,
  jobs: readonly Job[],
): Promise<Record<Name, number> | undefined> {
  const sums = { ...localCounts };
  for (const job of jobs) {
    const line = (await read(job)).match(/(?<=^Counts: )\{("\w+":\d+,?)*\}$/gm)?.at(-1);
    if (line === undefined) return undefined;
    for (const name in sums) sums[name] += JSON.parse(line)[name];
  }
  return sums;
}

/** The last error in a job's log, ours or Slurm's, or else its last line. */
export async function causeOf(job: Job): Promise<string | undefined> {
  const text = await read(job);
  const lastError = [...text.matchAll(/^(?:\S+ )?error: (.+)/gm)].at(-1);
  if (lastError) return lastError[1];
  return text.trim().split("\n").at(-1) || undefined;
}

async function read({ log }: Job): Promise<string> {
  return await ifPresent(Deno.readTextFile(log)) ?? "";
}
