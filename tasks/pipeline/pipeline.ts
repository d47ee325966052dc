import { type Reporter, silent } from "../../base/reporter.ts";
import { checkWeights } from "../../models/checkpoint/checkpoint.ts";
import { inspectSteps, runSteps, type Step } from "../../workflow/graph.ts";
import { keepMemory } from "../../workflow/memory.ts";
import type { Options } from "../options/schema.ts";
import type { Artifact } from "../../workflow/store.ts";
import { checkRoom, estimate } from "./estimate.ts";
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
  isNamed: (step: Step) => boolean,
): Promise<Result> {
  await using prepared = await prepare(options, target, reporter);
  return await describeResult(prepared, await execute(prepared, (step) => force && isNamed(step)));
}

/** Runs the steps that the store lacks or that are `forced`. The artifacts last as long as `prepared`. */
export async function execute(
  prepared: Prepared,
  forced: (step: Step) => boolean = () => false,
): Promise<Map<Step, Artifact>> {
  const { store, steps } = prepared;
  const standings = await inspectSteps(store, steps);
  const due = steps.filter((step) => forced(step) || !standings.get(step)!.artifact);
  if (due.length > 0) {
    beginWork(prepared, due);
    await checkBeforeWork(prepared, due);
  }
  const { model, recipe, budget } = prepared.run;
  const stages = due.map(({ stage }) => stage as Stage);
  using _kept = keepMemory(budget, estimate(model.decoder, model.dtype, recipe, stages, prepared.run).memory);
  return await runSteps(store, steps, forced, (step, error) => mendFullDevice(prepared.run, step, error));
}

/** Stops at a small budget, a full disk or a faulty weight before the steps that are `due` begin. */
export async function checkBeforeWork(prepared: Prepared, due: readonly Step[]): Promise<void> {
  checkBudgets(prepared, due.map(({ stage }) => stage));
  prepared.run.reporter.info(describeMachine(prepared.run));
  await checkRoom(prepared, due);
  // A NaN in the last block should not wait for hours to be found. A stored gptq or fold has met every weight.
  if (!prepared.steps.some((step) => ["fold", "gptq"].includes(step.stage) && !due.includes(step))) {
    await checkWeights(prepared.run.model);
  }
}
