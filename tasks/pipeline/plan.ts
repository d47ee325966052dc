import { InputError } from "../../base/errors.ts";
import { needsPeaks } from "../../models/scheme.ts";
import { r1Place } from "../../models/transforms/places.ts";
import { refuseUnknownBlocks } from "../../stages/baselines/training.ts";
import { dartquantSteps } from "../../stages/baselines/dartquant/step.ts";
import { omniquantSteps } from "../../stages/baselines/omniquant/step.ts";
import { spinquantSteps } from "../../stages/baselines/spinquant/step.ts";
import { balanceStep } from "../../stages/capture/balance/step.ts";
import { captureStep } from "../../stages/capture/step.ts";
import { completeStep } from "../../stages/complete/step.ts";
import type { QuantizedScore, Score } from "../../stages/eval/artifact.ts";
import { denseEvalStep, quantizedEvalStep } from "../../stages/eval/step.ts";
import { type TaskScore, type ZeroShot, zeroShotStep } from "../../stages/eval/zero_shot.ts";
import { foldStep } from "../../stages/fold/step.ts";
import { lossesStep } from "../../stages/gptq/losses.ts";
import { gptqStep } from "../../stages/gptq/step.ts";
import { type Recipe, tensorTypesOf } from "../../stages/recipe.ts";
import { reduceStep } from "../../stages/reduce/step.ts";
import type { Run, Text } from "../../stages/run.ts";
import { selectStep } from "../../stages/select/step.ts";
import { solveStep } from "../../stages/solve/step.ts";
import { inOrder, type Step } from "../../workflow/graph.ts";
import type { RunWithOptions } from "../options/recipe.ts";
import { type CalibrationText, type DataMixture, dataMixtureOf } from "./calibration.ts";

/** The eight stages, in order. */
export const STAGES = ["capture", "select", "reduce", "solve", "complete", "fold", "gptq", "eval"] as const;

/** The name of a stage. */
export type Stage = typeof STAGES[number];

/** How far a run goes: to a stage, or to the quantized `model`, which is gptq's result or, at 16 bits, fold's. */
export type Target = Stage | "model";

/** The steps that lead to a target. */
export interface Plan {
  /** Each after those that it needs. */
  readonly steps: Step[];
  /** The step that gives each stage's result. One that the target does not need is not in `steps`. */
  readonly stages: Partial<Record<Stage, Step>>;
  /** The calibration windows, if the target needs them. */
  readonly mixture?: DataMixture;
  readonly scores: { text: Text; dense: Step<Score>; quantized: Step<QuantizedScore> }[];
  readonly tasks: { task: ZeroShot; dense: Step<TaskScore>; quantized: Step<TaskScore> }[];
}

/** What a run reads besides the model, each there only if the target needs it. */
export interface Sources {
  readonly calibration?: readonly CalibrationText[];
  readonly evaluation: Text[];
  readonly tasks: ZeroShot[];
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

function roundsByText({ weightFormat, rounding, scheme }: Recipe): boolean {
  return weightFormat !== null && (rounding.method !== "rtn" || needsPeaks(scheme));
}

/** Connects the stages that the options call for. A stage that they do not need is left out, unless it is `target`. */
export function planSteps(run: RunWithOptions, sources: Sources, target: Target): Plan {
  const mixture = sources.calibration && dataMixtureOf(run, sources.calibration);
  refuseUnknownBlocks(run);
  const rotating = rotationSteps(run, mixture, sources.imported);
  const balance = run.recipe.balance.mode === "off" ? undefined : balanceStep(run, mixture!);
  const stages: Plan["stages"] = {
    capture: balance,
    ...rotating,
    ...weightSteps(run, mixture, { complete: rotating.complete, balance }, target),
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
  if (target !== "eval" && target !== "model" && !stages[target]) {
    const option = target === "gptq" ? "bits" : run.options.balance === "online" ? "balance" : "rotation";
    const cause = `--${option} ${run.options[option]}`;
    throw new InputError(`With ${cause}, the stage ${target} has nothing to do.`);
  }
  const targets = target === "eval"
    ? [...tasks, ...scores].flatMap(({ dense, quantized }) => [dense, quantized])
    : (target === "model" ? [fold, gptq] : [stages[target], ...(target === "capture" ? [balance] : [])]).filter((
      step,
    ) => step !== undefined);
  // Dense scores need nothing, and would otherwise come first.
  const steps = inOrder(targets).sort((a, b) => Number(a.stage === "eval") - Number(b.stage === "eval"));
  return { steps, stages, mixture, scores, tasks };
}

function rotationSteps(run: Run, calibration?: DataMixture, imported?: Step): Plan["stages"] {
  const { rotation, balance } = run.recipe;
  if (balance.mode === "online") {
    if (!imported && rotation !== "dartquant" && rotation !== "spinquant") return {};
    throw new InputError(
      `--balance online replaces R1 and R2, so it cannot go with ${
        imported ? "--rotations" : `--rotation ${rotation}`
      }.`,
    );
  }
  if (imported) return { complete: imported };
  if (rotation === "dartquant") return dartquantSteps(run, calibration!);
  if (rotation === "spinquant") return spinquantSteps(run, calibration!);
  const capture = calibration && captureStep(run, calibration);
  const select = capture && selectStep(run, capture);
  const reduce = select && reduceStep(select);
  const solve = reduce && solveStep(run, reduce, capture!);
  const learned = rotation === "thinquant" ? { reduce: reduce!, solve: solve! } : undefined;
  return { capture, select, reduce, solve, complete: rotation === "none" ? undefined : completeStep(run, learned) };
}

function weightSteps(
  run: Run,
  calibration: DataMixture | undefined,
  { complete, balance }: { complete?: Step; balance?: Step },
  target: Target,
): Plan["stages"] {
  const { recipe, model: { decoder } } = run;
  const { onlineHadamards, weightFormat } = recipe;
  const hasTransforms = complete || balance || onlineHadamards.r3 || onlineHadamards.r4;
  const fold = hasTransforms || target === "fold" ? foldStep(run, complete, balance) : undefined;
  if (recipe.rounding.method === "omniquant") return calibration ? omniquantSteps(run, calibration, fold) : {};
  if (weightFormat === null) return { fold };

  const text = roundsByText(recipe) ? calibration : undefined;
  const tensorTypes = tensorTypesOf(recipe);
  if (!tensorTypes) return { fold, gptq: gptqStep(run, weightFormat.grid, fold, text) };
  // R1 in the weights unties the head from the embeddings, since only the head takes the last norm's gain.
  const tied = decoder.tied && !(complete && r1Place(decoder, onlineHadamards) === "weights");
  const measuresLosses = weightFormat.kind === "served" && weightFormat.typeAllocation === "measured";
  const losses = text && measuresLosses ? lossesStep(run, text, fold) : undefined;
  return { fold, gptq: gptqStep(run, weightFormat.grid, fold, text, { tensorTypes, tied, losses }) };
}
