import type { Step } from "../../workflow/graph.ts";
import type { Artifact } from "../../workflow/store.ts";
import type { Stage } from "../pipeline/plan.ts";
import type { Prepared } from "../pipeline/prepare.ts";
import type { Result } from "../pipeline/result.ts";

/** A finished run whose model and artifacts are still open. Every section of the report is computed from it. */
export interface FinishedRun {
  readonly prepared: Prepared;
  readonly artifacts: ReadonlyMap<Step, Artifact>;
  readonly result: Result;
}

/** Returns the artifact of a stage, or undefined if the run did not need that stage. */
export function artifactOf<Summary>({ prepared, artifacts }: FinishedRun, stage: Stage): Artifact<Summary> | undefined {
  const step = prepared.stages[stage];
  if (!step) return undefined;
  return artifacts.get(step) as Artifact<Summary> | undefined;
}

/** Returns the flag because of which the run skipped ThinQuant's selection and solver. */
export function flagThatSkipsLearning({ result }: FinishedRun): string {
  const { options } = result;
  if (options.rotations !== null) return "--rotations";
  return options.balance === "online" ? "--balance online" : `--rotation ${options.rotation}`;
}
