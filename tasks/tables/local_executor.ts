import { join } from "node:path";
import { createInterface } from "node:readline";
import { Readable } from "node:stream";
import { RunError } from "../../base/errors.ts";
import type { Reporter } from "../../base/reporter.ts";
import { flagsOf } from "../cli/command_line.ts";
import type { ExecutorContext, Job } from "./job.ts";

const DENO_CONFIG = join(import.meta.dirname!, "..", "..", "deno.json");
/** When a signal ends its command, `deno task` exits with 128 plus the signal's number. */
const SIGKILL_EXIT_CODE = 128 + 9;
const SIGTERM_EXIT_CODE = 128 + 15;

/**
 * Runs the jobs one after the other, each in a new process. A process is needed to measure a job's peak memory, because
 * Workers would share one peak and one arena of ONNX Runtime. It also lets the suite go on when a job is killed.
 */
export async function runLocally(
  jobs: readonly Job[],
  { reporter, isCached }: ExecutorContext,
): Promise<Map<Job, string>> {
  const failures = new Map<Job, string>();
  for (const [index, job] of jobs.entries()) {
    if (await isCached(job)) continue;
    reporter.info(`Job ${index + 1} of ${jobs.length}: ${job.label}`);
    const child = spawnJob(job);
    using _signalHandler = forwardSigterm(child);
    const failure = await waitForJob(child, reporter);
    if (failure !== undefined) failures.set(job, failure);
  }
  return failures;
}

function spawnJob({ target, options }: Job): Deno.ChildProcess {
  // On Linux a process inherits its parent's peak memory, so the job is started by the small process of `deno task`.
  const denoArgs = ["task", "-q", "--config", DENO_CONFIG];
  try {
    return new Deno.Command(Deno.execPath(), {
      args: [...denoArgs, target, ...flagsOf(options)],
      env: { INIT_CWD: Deno.cwd(), NO_COLOR: "1" },
      stdin: "null",
      stdout: "null",
      stderr: "piped",
    }).spawn();
  } catch (error) {
    if (!(error instanceof Deno.errors.NotCapable)) throw error;
    throw new RunError(
      "Each job runs in its own process, which Deno was not allowed to start. " +
        'Pass it --allow-run, or set "run": true in the permissions that deno.json gives this task.',
    );
  }
}

/**
 * Forwards SIGTERM to the job, and exits on disposal if the signal came. Ctrl-C needs no such help, because it reaches
 * every process of the terminal.
 */
function forwardSigterm(child: Deno.ChildProcess): Disposable | undefined {
  if (Deno.build.os === "windows") return undefined;
  let terminated = false;
  const onSigterm = (): void => {
    terminated = true;
    try {
      child.kill("SIGTERM");
    } catch { /* The job has already ended. */ }
  };
  Deno.addSignalListener("SIGTERM", onSigterm);
  return {
    [Symbol.dispose](): void {
      Deno.removeSignalListener("SIGTERM", onSigterm);
      if (terminated) Deno.exit(SIGTERM_EXIT_CODE);
    },
  };
}

/** Relays the job's standard error until the job ends. If it failed, returns its error without the stack trace. */
async function waitForJob(child: Deno.ChildProcess, reporter: Reporter): Promise<string | undefined> {
  let firstError: string | undefined;
  for await (const line of createInterface({ input: Readable.from(child.stderr) })) {
    reporter.info(`  ${line}`);
    firstError ??= /^(?:error: |(?=\w*Error\b))(.+)/.exec(line)?.[1];
  }
  const { success, code, signal } = await child.status;
  if (success) return undefined;
  if (code === SIGKILL_EXIT_CODE) return "The job was killed, as happens when memory runs out.";
  return firstError ?? `The job ended with ${signal ?? `exit code ${code}`}.`;
}
