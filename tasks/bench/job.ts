/** The child process of `Runner.runJob`. It takes a job's name and its input as JSON, and prints the result as JSON. */
import { firstFailure, InputError, RunError } from "../../base/errors.ts";
import { countRun } from "./jobs/counts.ts";
import { predictFeedback } from "./jobs/feedback.ts";
import { timeGpuRun } from "./jobs/gpu_run.ts";
import { checkKernels } from "./jobs/kernel_checks.ts";
import { timeKernels } from "./jobs/kernels.ts";
import { timeOverheads } from "./jobs/overheads.ts";
import { timeForward, timeScoring, writeWindows } from "./jobs/passes.ts";
import { timeSolver } from "./jobs/solver.ts";
import { timeParallelShare } from "./jobs/threads.ts";
import { writeRandomModel } from "./random_model.ts";

const JOBS = {
  checkKernels,
  countRun,
  predictFeedback,
  timeForward,
  timeGpuRun,
  timeKernels,
  timeOverheads,
  timeParallelShare,
  timeScoring,
  timeSolver,
  writeRandomModel,
  writeWindows,
};

/** The functions that a child process can be asked to call. */
export type Jobs = typeof JOBS;

try {
  const [name, input] = Deno.args;
  const result = await JOBS[name as keyof Jobs](JSON.parse(input));
  console.log(JSON.stringify(result));
} catch (thrown) {
  const error = firstFailure(thrown);
  if (!(error instanceof InputError || error instanceof RunError)) throw error;
  console.error(error.message);
  Deno.exitCode = error instanceof InputError ? 2 : 1;
}
