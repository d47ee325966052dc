import { InputError } from "../../base/errors.ts";
import { needsInputBounds } from "../../models/scheme.ts";
import { r1Place } from "../../models/transforms/places.ts";
import { refuseUnsupportedBaseline } from "../../stages/baselines/errors.ts";
import { dartquantSteps } from "../../stages/baselines/dartquant/step.ts";
import { omniquantSteps } from "../../stages/baselines/omniquant/step.ts";
import { spinquantSteps } from "../../stages/baselines/spinquant/step.ts";
import { balanceStep } from "../../stages/capture/balance/step.ts";
import { withFewerWindows } from "../../stages/capture/fewer_windows.ts";
import { captureStep } from "../../stages/capture/step.ts";
import { completeStep } from "../../stages/complete/step.ts";
import type { QuantizedScore, Score } from "../../stages/eval/artifact.ts";
import { denseEvalStep, quantizedEvalStep } from "../../stages/eval/step.ts";
import { type TaskScore, zeroShotStep, type ZeroShotTask } from "../../stages/eval/zero_shot.ts";
import { foldStep } from "../../stages/fold/step.ts";
import { lossesStep } from "../../stages/gptq/losses.ts";
import { hessiansStep } from "../../stages/gptq/shared_hessians.ts";
import { gptqStep } from "../../stages/gptq/step.ts";
import { hasMeasuredTypes, type Recipe } from "../../stages/recipe.ts";
import { reduceStep } from "../../stages/reduce/step.ts";
import type { Run, Text } from "../../stages/run.ts";
import { selectStep } from "../../stages/select/step.ts";
import { solveStep } from "../../stages/solve/step.ts";
import { inOrder, type Step } from "../../workflow/graph.ts";
import type { RunWithOptions } from "../options/recipe.ts";
import { type CalibrationText, type DataMixture, dataMixtureOf } from "./calibration.ts";
import { type Attachments, type FilePlan, planFile } from "./file_size.ts";

/** The eight stages, in order. */
export const STAGES = ["capture", "select", "reduce", "solve", "complete", "fold", "gptq", "eval"] as const;

/** The name of a stage. */
export type Stage = typeof STAGES[number];

/** How far a run goes: to a stage, or to the quantized `model`, which is gptq's result or, at 16 bits, fold's. */
export type Target = Stage | "model";

/** The steps that lead to a target. */
export interface Plan {
  /** All steps to run, each after those that it needs. */
  readonly steps: Step[];
  /** The step that gives each stage's result. One that the target does not need is not in `steps`. */
  readonly stages: Partial<Record<Stage, Step>>;
  /** Whether the head is tied to the embeddings, and still is after the run's transforms. */
  readonly keepsHeadTied: boolean;
  /** Present if the format's tensors have types of their own. */
  readonly file?: FilePlan;
  /** The calibration windows, if the target needs them. */
  readonly mixture?: DataMixture;
  /** For each scored text, the steps that score the two models on it. `tasks` has the same for zero-shot tasks. */
  readonly scores: { text: Text; dense: Step<Score>; quantized: Step<QuantizedScore> }[];
  readonly tasks: { task: ZeroShotTask; dense: Step<TaskScore>; quantized: Step<TaskScore> }[];
}

/** What a run reads besides the model. Each is absent or empty unless the target needs it. */
export interface Sources extends Attachments {
  readonly calibration?: readonly CalibrationText[];
  readonly evaluation: Text[];
  readonly tasks: ZeroShotTask[];
  /** The step that takes rotations from the user's file. */
  readonly imported?: Step;
}

/** Whether the way to `target` reads the calibration text. */
export function needsCalibration(recipe: Recipe, target: Target): boolean {
  const reaches = (stage: Stage): boolean => target === "model" || STAGES.indexOf(target) >= STAGES.indexOf(stage);
  const learnsRotations = !["none", "quarot", "imported"].includes(recipe.rotation);
  if (learnsRotations || recipe.balance.mode !== "off" || !reaches("complete")) return true;
  if (reaches("fold") && recipe.rounding.method === "omniquant") return true;
  return reaches("gptq") && roundsByText(recipe);
}

/** Whether rounding reads the calibration text. Even RTN does if the activations' static scales must be found. */
function roundsByText({ weightFormat, rounding, scheme }: Recipe): boolean {
  return weightFormat !== null && (rounding.method !== "rtn" || needsInputBounds(scheme));
}

/** Connects the stages that the options call for. A stage that they do not need is left out, unless it is `target`. */
export function planSteps(run: RunWithOptions, sources: Sources, target: Target): Plan {
  const mixture = sources.calibration && dataMixtureOf(run, sources.calibration);
  refuseUnsupportedBaseline(run);
  const rotating = rotationSteps(run, mixture, sources.imported);
  const balance = run.recipe.balance.mode === "off" ? undefined : balanceStep(run, mixture!);
  const tied = keepsHeadTied(run, rotating.complete);
  const file = planFile(run, tied, sources);
  const stages: Plan["stages"] = {
    capture: balance,
    ...rotating,
    ...weightSteps(run, mixture, { complete: rotating.complete, balance, file }, target),
  };
  const { fold, gptq } = stages;
  const scores = sources.evaluation.map((text) => {
    const dense = denseEvalStep(run, text);
    return { text, dense, quantized: quantizedEvalStep(run, text, { dense, fold, gptq }) };
  });
  const tasks = sources.tasks.map((task) => ({
    task,
    dense: zeroShotStep(run, task),
    quantized: zeroShotStep(run, task, { fold, gptq }),
  }));

  let targetSteps: (Step | undefined)[];
  if (target === "eval") targetSteps = [...tasks, ...scores].flatMap(({ dense, quantized }) => [dense, quantized]);
  else if (target === "model") targetSteps = [fold, gptq];
  else if (!stages[target]) throw nothingToDo(run, target);
  else if (target === "capture") targetSteps = [stages.capture, balance];
  else targetSteps = [stages[target]];
  const ordered = inOrder(targetSteps.filter((step) => step !== undefined));
  // The dense model's scores need no other step, and would otherwise come first.
  const steps = [
    ...ordered.filter(({ stage }) => stage !== "eval"),
    ...ordered.filter(({ stage }) => stage === "eval"),
  ];
  return { steps, stages, keepsHeadTied: tied, file, mixture, scores, tasks };
}

/** R1 in the weights unties the head from the embeddings, since only the head takes the last norm's gain. */
function keepsHeadTied({ model: { decoder }, recipe }: Run, complete?: Step): boolean {
  return decoder.tied && !(complete && r1Place(decoder, recipe.onlineHadamards) === "weights");
}

/** The error for a stage that was asked for, but that the options leave out. It names the option that does so. */
function nothingToDo({ options }: RunWithOptions, stage: Stage): InputError {
  let cause = `--rotation ${options.rotation}`;
  if (options.balance === "online") cause = "--balance online";
  if (stage === "gptq") cause = `--bits ${options.bits}`;
  return new InputError(`With ${cause}, the stage ${stage} has nothing to do.`);
}

/** The steps up to the stage complete, which makes R1 and R2. */
function rotationSteps(run: Run, calibration?: DataMixture, imported?: Step): Plan["stages"] {
  const { rotation, balance } = run.recipe;
  if (balance.mode === "online") {
    if (!imported && rotation !== "dartquant" && rotation !== "spinquant") return {};
    const flag = imported ? "--rotations" : `--rotation ${rotation}`;
    throw new InputError(`--balance online replaces R1 and R2, so it cannot go with ${flag}.`);
  }
  if (imported) return { complete: imported };
  if (rotation === "dartquant") return dartquantSteps(run, calibration!);
  if (rotation === "spinquant") return spinquantSteps(run, calibration!);

  // ThinQuant's steps are there under any rotation, since the user may ask for one of their stages by name.
  const stages: Plan["stages"] = {};
  let learned: Parameters<typeof completeStep>[1];
  if (calibration) {
    const { windows } = run.recipe.thinquant;
    const capture = captureStep(run, windows ? withFewerWindows(calibration, windows) : calibration);
    const select = selectStep(run, capture);
    const reduce = reduceStep(select);
    const solve = solveStep(run, reduce, capture);
    Object.assign(stages, { capture, select, reduce, solve });
    if (rotation === "thinquant") learned = { reduce, solve };
  }
  if (rotation !== "none") stages.complete = completeStep(run, learned);
  return stages;
}

/** The steps of the stages fold and gptq. */
function weightSteps(
  run: Run,
  calibration: DataMixture | undefined,
  { complete, balance, file }: { complete?: Step; balance?: Step; file?: FilePlan },
  target: Target,
): Plan["stages"] {
  const { recipe } = run;
  const { onlineHadamards, weightFormat } = recipe;
  const hasTransforms = complete || balance || onlineHadamards.r3 || onlineHadamards.r4 || onlineHadamards.blockSize;
  const fold = hasTransforms || target === "fold" ? foldStep(run, complete, balance) : undefined;
  if (recipe.rounding.method === "omniquant") return calibration ? omniquantSteps(run, calibration, fold) : {};
  if (weightFormat === null) return { fold };

  const text = roundsByText(recipe) ? calibration : undefined;
  const measuresTypes = hasMeasuredTypes(weightFormat);
  const needsGradients = measuresTypes || recipe.rounding.isGuided;
  const losses = text && needsGradients ? lossesStep(run, text, fold, balance) : undefined;
  const hessians = text && recipe.rounding.sharesHessians ? hessiansStep(run, text, fold) : undefined;
  // The search takes all that it knows of the text from the backward pass, except for the bounds on the inputs.
  const readsText = !hessians && (recipe.rounding.method !== "search" || needsInputBounds(recipe.scheme));
  const sources = { fold, calibration: readsText ? text : undefined, hessians, losses };
  return { fold, gptq: gptqStep(run, weightFormat.grid, sources, file) };
}
