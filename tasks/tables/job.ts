import type { Reporter } from "../../base/reporter.ts";
import type { Options } from "../options/schema.ts";
import type { Stage } from "../pipeline/plan.ts";

/** One run that cells are read from: the task `target` with these options as its flags. */
export interface Job {
  /** The same for jobs whose options are equal once presets and defaults are filled in. */
  readonly id: string;
  /** For people: the model, the row, the seed and what is measured. */
  readonly label: string;
  /** The suite's name of the model. */
  readonly model: string;
  readonly target: Stage;
  readonly options: Partial<Options>;
}

/** What an executor is given besides the jobs. */
export interface Dispatch {
  readonly reporter: Reporter;
  /** Whether the store has all of a job by now, as when an earlier job went further. */
  isCached(job: Job): Promise<boolean>;
}

/** Puts the jobs' artifacts in their store, and returns the error of each job that failed. One failure stops no other. */
export type Executor = (jobs: readonly Job[], dispatch: Dispatch) => Promise<Map<Job, string>>;
