import { type Reporter, silent } from "../../base/reporter.ts";
import { checkWeights } from "../../models/checkpoint/checkpoint.ts";
import { inspectSteps, runSteps, type Step } from "../../workflow/graph.ts";
import { collectGarbage, keepMemory } from "../../workflow/memory.ts";
import type { Options } from "../options/schema.ts";
import type { Artifact } from "../../workflow/store.ts";
import { checkRoom, estimate } from "./estimate.ts";
import { warnOfFewTokens } from "./few_tokens.ts";
import { checkBudgets, mendFullDevice } from "./memory.ts";
import { beginWork, describeMachine } from "./opening.ts";
import type { Stage } from "./plan.ts";
import { prepare, type Prepared } from "./prepare.ts";
import { describeResult, type Result } from "./result.ts";

/** How a run is carried out, as opposed to what it computes. */
export interface Control {
  /** Receives progress and warnings. Without it the run is silent. */
  readonly reporter?: Reporter;
  /** Recomputes, even if it is stored, the stage that was asked for: for `runPipeline`, every stage. */
  readonly force?: boolean;
}

/**
 * Quantizes a model and scores it beside the dense one. Whatever the store already holds is reused, and an interrupted
 * run goes on where it stopped. Throws an `InputError` for a wrong option, file or model.
 */
export function runPipeline(options: Partial<Options> = {}, control: Control = {}): Promise<Result> {
  return runTo("eval", options, control, () => true);
}

/** Runs one stage, after whatever it needs that the store lacks. */
export function runStage(stage: Stage, options: Partial<Options> = {}, control: Control = {}): Promise<Result> {
  return runTo(stage, options, control, (step) => step.stage === stage);
}

async function runTo(
  target: Stage,
  options: Partial<Options>,
  { reporter = silent, force = false }: Control,
  wasAskedFor: (step: Step) => boolean,
): Promise<Result> {
  await using prepared = await prepare(options, target, reporter);
  const artifacts = await execute(prepared, (step) => force && wasAskedFor(step));
  return await describeResult(prepared, artifacts);
}

/** Runs the steps that are forced or whose results the store lacks. The artifacts last as long as `prepared`. */
export async function execute(
  prepared: Prepared,
  isForced: (step: Step) => boolean = () => false,
): Promise<Map<Step, Artifact>> {
  const { run, store, steps } = prepared;
  const standings = await inspectSteps(store, steps);
  const pending = steps.filter((step) => isForced(step) || !standings.get(step)!.artifact);
  if (pending.length > 0) {
    await beginWork(prepared, pending);
    await checkBeforeWork(prepared, pending);
  }
  const stages = pending.map(({ stage }) => stage as Stage);
  const expected = estimate(run.model.decoder, run.model.dtype, run.recipe, stages, run);
  collectGarbage(run.budget);
  using _keptMemory = keepMemory(run.budget, expected.memory);
  const artifacts = await runSteps(store, steps, isForced, (step, error) => mendFullDevice(run, step, error));
  collectGarbage(run.budget);
  return artifacts;
}

/** Throws if a budget is too small or the disk too full for the `pending` steps, or if a weight is not finite. */
export async function checkBeforeWork(prepared: Prepared, pending: readonly Step[]): Promise<void> {
  const { run, steps } = prepared;
  checkBudgets(prepared, pending.map(({ stage }) => stage));
  run.reporter.info(describeMachine(run));
  if (pending.some(({ stage }) => stage === "capture" || stage === "gptq")) warnOfFewTokens(run);
  await checkRoom(prepared, pending);
  // A NaN in the last block should not take hours to be found. A cached fold or gptq has read every weight already.
  const weightsWereRead = steps.some((step) => ["fold", "gptq"].includes(step.stage) && !pending.includes(step));
  if (!weightsWereRead) await checkWeights(prepared.checkpoint);
}
