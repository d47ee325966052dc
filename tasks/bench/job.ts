/** The child process of `Lab.job`: takes a job's name and its input as JSON, and prints its result as JSON. */
import { firstFailure, InputError, RunError } from "../../base/errors.ts";
import { countRun } from "./jobs/counts.ts";
import { timeKernels } from "./jobs/kernels.ts";
import { timeOverheads } from "./jobs/overheads.ts";
import { timeForward, timeScoring, writeWindows } from "./jobs/passes.ts";
import { timeSolver } from "./jobs/solver.ts";
import { splitTime } from "./jobs/threads.ts";
import { writeRandomModel } from "./random_model.ts";

const JOBS = {
  countRun,
  splitTime,
  timeKernels,
  timeForward,
  timeOverheads,
  timeScoring,
  timeSolver,
  writeRandomModel,
  writeWindows,
};

/** What a child process can be asked to do. */
export type Jobs = typeof JOBS;

try {
  console.log(JSON.stringify(await JOBS[Deno.args[0] as keyof Jobs](JSON.parse(Deno.args[1]))));
} catch (thrown) {
  const error = firstFailure(thrown);
  if (!(error instanceof InputError || error instanceof RunError)) throw error;
  console.error(error.message);
  Deno.exitCode = error instanceof InputError ? 2 : 1;
}
