import type { Reporter } from "../../base/reporter.ts";
import type { Options } from "../options/schema.ts";
import type { Stage } from "../pipeline/plan.ts";

/** One run from which cells are read. It is the command `target`, with these options as its flags. */
export interface Job {
  /** Two jobs have the same id if their targets and options are equal after presets and defaults are filled in. */
  readonly id: string;
  /** A label for display, which names the model, the row, the seed and what is measured. */
  readonly label: string;
  /** The suite's name of the model. */
  readonly model: string;
  readonly target: Stage;
  readonly options: Partial<Options>;
}

/** What an executor is given besides the jobs. */
export interface ExecutorContext {
  readonly reporter: Reporter;
  /** Checks whether the job's artifacts are all in the store. An earlier job may have computed them. */
  isCached(job: Job): Promise<boolean>;
}

/** Runs jobs into their store, and returns the error of each job that failed. A failure does not stop other jobs. */
export type Executor = (jobs: readonly Job[], context: ExecutorContext) => Promise<Map<Job, string>>;
