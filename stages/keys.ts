/**
 * The key of every step. A result is stored under the hash of its step's stage, version, options and inputs, so users'
 * stores depend on each name and value in this file. Every name is therefore a literal, and no object of the program
 * is spread into a key. An option that is undefined is left out of the key: a new option must be undefined wherever
 * the step behaves as it did without it. A step's version is raised whenever its code changes what it writes.
 */
import { canonicalJson } from "../formats/json.ts";
import type { Decoder } from "../models/decoder.ts";
import { SymmetricGrid } from "../models/grids/symmetric_grid.ts";
import { unusualParts } from "../models/parts.ts";
import { rotationNames, rotationWidth } from "../models/rotations/names.ts";
import type { Scheme } from "../models/scheme.ts";
import type { Shard, Step, StepKey } from "../workflow/graph.ts";
import { hasHessians, hasMeasuredTypes, type Recipe, schemeWhileRounding, type WeightFormat } from "./recipe.ts";
import type { Calibration, Run } from "./run.ts";

/** All that a key reads of a run. */
type KeyedRun = Pick<Run, "recipe" | "model" | "modelHash">;

/** The model writes `windows` of its own calibration text. */
export function ownTextKey({ recipe, modelHash }: KeyedRun, windows: number, openingsHash: string): StepKey {
  return {
    stage: "capture",
    version: 1,
    options: {
      calibration: "self",
      windows: windows,
      seqLen: recipe.windowLength,
      seed: recipe.seed,
      passages: recipe.ownText === "short passages" ? "short" : undefined,
      int8Experts: trueOrAbsent(recipe.int8.experts),
      int8Head: trueOrAbsent(recipe.int8.textHead),
    },
    needs: { model: modelHash, tokenizer: openingsHash },
  };
}

/** ThinQuant's capture. */
export function captureKey({ recipe, modelHash }: KeyedRun, calibration: Calibration): StepKey {
  const { thinquant } = recipe;
  return {
    stage: "capture",
    version: 1,
    options: {
      directions: thinquant.directions,
      seed: recipe.seed,
      sample: trueOrAbsent(thinquant.checksIterates),
      arithmetic: arithmeticOption(recipe.int8.capture),
      int8Experts: trueOrAbsent(recipe.int8.capture && recipe.int8.experts),
      turned: thinquant.ranksAfterHadamard ? undefined : false,
      windows: thinquant.windows ?? undefined,
    },
    needs: { model: modelHash, ...calibrationInputs(calibration) },
  };
}

/** The balance's capture. The online balance has `ranksByBlock`: for each block, the rank at each site by its name. */
export function balanceKey(
  { recipe, model, modelHash }: KeyedRun,
  calibration: Calibration,
  ranksByBlock?: readonly Record<string, number>[],
): StepKey {
  const { mode, scalesNorms, tuning } = recipe.balance;
  const blocksMayDiffer = model.decoder.blocks !== undefined || tuning.normRankShare !== null;
  return {
    stage: "capture",
    version: 1,
    options: {
      balance: mode,
      norms: trueOrAbsent(scalesNorms),
      weighsStream: trueOrAbsent(recipe.balance.weighsStream),
      ranks: blocksMayDiffer ? ranksByBlock : ranksByBlock?.[0],
      arithmetic: arithmeticOption(recipe.int8.capture),
      int8Experts: trueOrAbsent(recipe.int8.capture && recipe.int8.experts),
      tuning: balanceTuningOption(recipe),
      maxWindows: recipe.balance.maxWindows ?? undefined,
      keepsStreams: trueOrAbsent(recipe.balance.keepsStreams),
    },
    needs: { model: modelHash, ...calibrationInputs(calibration) },
  };
}

/** The choice of the activations that ThinQuant learns from. */
export function selectKey({ recipe }: KeyedRun, capture: Step): StepKey {
  const { thinquant } = recipe;
  return {
    stage: "select",
    version: 1,
    options: {
      select: thinquant.selection,
      learn: learnOption(recipe),
      budget: recipe.learned.r1 ? thinquant.budget : null,
      normMeans: trueOrAbsent(thinquant.addsNormMeans),
    },
    needs: { "capture": capture },
  };
}

/** The factoring of the selected activations. */
export function reduceKey(select: Step): StepKey {
  return { stage: "reduce", version: 1, options: {}, needs: { "select": select } };
}

/** ThinQuant's ADMM. It reads `capture` only to check its iterates. */
export function solveKey({ recipe }: KeyedRun, reduce: Step, capture: Step): StepKey {
  const { checksIterates, centresLoss } = recipe.thinquant;
  const options = { seed: recipe.seed, centred: centresLoss ? undefined : false };
  if (!checksIterates) {
    return { stage: "solve", version: 1, options, needs: { "reduce": reduce } };
  }
  return {
    stage: "solve",
    version: 2,
    options: { ...options, iterate: "checked", groupSize: recipe.scheme.groupSize },
    needs: { "reduce": reduce, "capture": capture },
  };
}

/** The whole rotations of ThinQuant or, without the two steps, of QuaRot. */
export function completeKey({ recipe, model }: KeyedRun, reduce?: Step, solve?: Step): StepKey {
  return {
    stage: "complete",
    version: 1,
    options: { seed: recipe.seed, ...rotationSizeOptions(model.decoder) },
    needs: { "reduce": reduce, "solve": solve },
  };
}

/** The whole rotations of DartQuant or SpinQuant. */
export function denseCompleteKey({ recipe, model }: KeyedRun, solve: Step): StepKey {
  return {
    stage: "complete",
    version: 1,
    options: { seed: recipe.seed, ...rotationSizeOptions(model.decoder), dense: true },
    needs: { "solve": solve },
  };
}

/** The rotations of the user's file. */
export function importedRotationsKey(fileHash: string): StepKey {
  return { stage: "complete", version: 1, options: { imported: true }, needs: { rotations: fileHash } };
}

/** The model with its transforms folded into the weights. */
export function foldKey({ recipe, model, modelHash }: KeyedRun, complete?: Step, balance?: Step): StepKey {
  const { r3, r4, blockSize } = recipe.onlineHadamards;
  const rotatesLatents = complete !== undefined && unusualParts(model.decoder).includes("latent attention");
  const hasMixerGains = unusualParts(model.decoder).includes("state-space layers");
  const drawsSigns = r3 || r4 || blockSize !== undefined || rotatesLatents || recipe.balance.mode === "online";
  return {
    stage: "fold",
    version: 1,
    options: {
      online: onlineOption(recipe),
      hadamardBlock: blockSize,
      seed: drawsSigns ? recipe.seed : undefined,
      roundsGains: trueOrAbsent(recipe.balance.roundsGains),
      roundsMixerGains: trueOrAbsent(recipe.balance.roundsMixerGains && hasMixerGains),
    },
    needs: { model: modelHash, "complete": complete, "balance": balance },
  };
}

/** The ggml types that the first releases tried. Their keys name no types. */
export const RELEASED_GGML_TYPES = ["IQ4_NL", "IQ4_XS", "Q2_K", "Q3_K", "Q4_K", "Q5_0", "Q5_1", "Q5_K", "Q6_K", "Q8_0"];

/** The loss of each of `triedTypes` in each tensor of `fold`, or of the user's model. The balance may keep `streams`. */
export function lossesKey(
  { recipe, model, modelHash }: KeyedRun,
  calibration: Calibration,
  { fold, streams }: { fold?: Step; streams?: Step },
  triedTypes: readonly string[],
): StepKey {
  const types = [...new Set(triedTypes)].sort();
  return {
    stage: "gptq",
    // Version 1 left the derivative of a logit cap out of the target token's gradient.
    version: model.decoder.logitCap === undefined ? 1 : 2,
    options: {
      losses: true,
      "types": unlessEqual(types, RELEASED_GGML_TYPES),
      guided: guidanceOption(recipe),
      codebooksOnFewerRows: trueOrAbsent(recipe.rounding.triesCodebooksOnFewerRows),
      arithmetic: arithmeticOption(recipe.int8.gradients),
    },
    needs: { model: fold ?? modelHash, ...calibrationInputs(calibration), "streams": streams },
  };
}

/** The Hessians of `fold`, or of the user's model, which several roundings share. */
export function hessiansKey({ recipe, modelHash }: KeyedRun, calibration: Calibration, fold?: Step): StepKey {
  return {
    stage: "gptq",
    version: 1,
    options: {
      hessians: true,
      arithmetic: arithmeticOption(recipe.int8.rounding),
      channelwiseSums: trueOrAbsent(recipe.int8.channelwiseSums),
      joinedSums: trueOrAbsent(recipe.int8.joinedSums),
      coarseSums: trueOrAbsent(recipe.int8.coarseSums),
      hadamardInt8: trueOrAbsent(recipe.int8.hadamardRounding),
      int8Experts: trueOrAbsent(recipe.int8.experts),
      tuning: refitTuningOption(recipe),
    },
    needs: { model: fold ?? modelHash, ...calibrationInputs(calibration) },
  };
}

/** Whether a step of the stage gptq sums shared Hessians, and rounds nothing. */
export function isHessiansStep(step: Step): boolean {
  return "hessians" in step.options;
}

/** Whether a step of the stage capture is the one in which the model writes its own text. */
export function isOwnTextStep(step: Step): boolean {
  return "calibration" in step.options;
}

/** Whether a step of the stage capture computes the balance. */
export function isBalanceStep(step: Step): boolean {
  return "balance" in step.options;
}

/** Whether a step of the stage gptq measures losses, and rounds nothing. */
export function isLossesStep(step: Step): boolean {
  return "losses" in step.options;
}

/** What rounding depends on besides the recipe. */
export interface RoundingInputs {
  /** Absent if the user's model is rounded as it is. */
  readonly fold?: Step;
  /** Absent if each weight goes to its nearest level, or if the Hessians are shared. */
  readonly calibration?: Calibration;
  readonly hessians?: Step;
  /** The backward pass, which gives the losses that choose a GGUF file's types, and any guides to the rounding. */
  readonly losses?: Step;
  /** Whether a GGUF file has one table for its embeddings and its head. */
  readonly tiedHead?: boolean;
  /** The bytes that a file's quantized tensors may take, if the user has asked for a size. */
  readonly budget?: number;
  /** If activations have a static scale, the factor by which it exceeds calibration's largest input. */
  readonly headroom?: number;
}

/** The rounding of the weights by any method but OmniQuant. */
export function gptqKey({ recipe, modelHash }: KeyedRun, inputs: RoundingInputs): StepKey {
  const { method, damping, weighsTokens, refinement } = recipe.rounding;
  const { weightFormat } = recipe;
  const isCalibrated = inputs.calibration !== undefined;
  return {
    stage: "gptq",
    version: 1,
    options: {
      weights: method,
      ...weightFormatOptions(recipe.weightFormat),
      tied: inputs.tiedHead,
      budget: inputs.budget,
      pins: pinsOption(weightFormat),
      ...schemeOptions(schemeWhileRounding(recipe)),
      headroom: inputs.headroom,
      damping: isCalibrated || inputs.hessians ? damping : undefined,
      arithmetic: arithmeticOption(isCalibrated && recipe.int8.rounding),
      channelwiseSums: trueOrAbsent(isCalibrated && recipe.int8.channelwiseSums),
      joinedSums: trueOrAbsent(isCalibrated && recipe.int8.joinedSums),
      coarseSums: trueOrAbsent(isCalibrated && recipe.int8.coarseSums),
      hadamardInt8: trueOrAbsent(isCalibrated && recipe.int8.hadamardRounding),
      int8Experts: trueOrAbsent(isCalibrated && recipe.int8.experts),
      dampsEachExpert: trueOrAbsent(weighsTokens && recipe.rounding.dampsEachExpert),
      tuning: weighsTokens ? refitTuningOption(recipe) : undefined,
      firstTokens: trueOrAbsent(recipe.rounding.addsFirstTokens),
      weighsTokens: trueOrAbsent(weighsTokens && method !== "refit"),
      guided: guidanceOption(recipe),
      scalesByBlock: trueOrAbsent(recipe.rounding.fitsScalesByBlock),
      weightPrior: refinement?.weightPrior,
      sweeps: refinement ? [refinement.sweepsAtNorms, refinement.sweepsElsewhere] : undefined,
      wideSearch: wideSearchOption(weightFormat),
      mixesFourBitTypes: trueOrAbsent(hasMeasuredTypes(weightFormat) && weightFormat.mixesFourBitTypes),
    },
    needs: {
      model: inputs.fold ?? modelHash,
      ...calibrationInputs(inputs.calibration),
      hessians: inputs.hessians,
      losses: inputs.losses,
    },
  };
}

/** The steps that make the quantized model. Either is absent if the recipe has no need of it. */
export interface QuantizedSteps {
  readonly fold?: Step;
  readonly gptq?: Step;
}

/** The perplexity of the user's model on a text. */
export function denseEvalKey({ modelHash }: KeyedRun, textHash: string): StepKey {
  return { stage: "eval", version: 1, options: { dense: true }, needs: { model: modelHash, text: textHash } };
}

/** The scores of the quantized model on a text. A shard has no `denseScores`, since it compares nothing. */
export function quantizedEvalKey(
  { recipe, modelHash }: KeyedRun,
  textHash: string,
  quantized: QuantizedSteps,
  denseScores?: Step,
): StepKey {
  return {
    stage: "eval",
    version: 1,
    options: { dense: false, ...schemeOptions(recipe.scheme) },
    needs: { model: modelHash, text: textHash, dense: denseScores, fold: quantized.fold, gptq: quantized.gptq },
  };
}

/** The user's model's pass over a text, with which `compare` compares files. */
export function referenceKey({ modelHash }: KeyedRun, textHash: string): StepKey {
  return { stage: "compare", version: 1, options: { dense: true }, needs: { model: modelHash, text: textHash } };
}

/** What identifies a file that is compared. */
export interface KeyedFile {
  /** The hash of all that decides its logits, given the user's model. */
  readonly hash: string;
  /** Whether its activations are rounded to symmetric integers. Earlier releases scored only such a file's weights. */
  readonly symmetricActivations?: true;
}

/** The scores of a file on a text. `reference` is the step of `referenceKey`. */
export function comparisonKey({ modelHash }: KeyedRun, textHash: string, reference: Step, file: KeyedFile): StepKey {
  return {
    stage: "compare",
    version: 1,
    options: { dense: false, symmetricActivations: file.symmetricActivations },
    needs: { model: modelHash, text: textHash, dense: reference, file: file.hash },
  };
}

/** The accuracy on a zero-shot task of the `quantized` model or, without that, of the user's. */
export function zeroShotKey({ recipe, modelHash }: KeyedRun, taskHash: string, quantized?: QuantizedSteps): StepKey {
  return {
    stage: "eval",
    version: 1,
    options: quantized ? { dense: false, ...schemeOptions(recipe.scheme) } : { dense: true },
    needs: { model: modelHash, task: taskHash, fold: quantized?.fold, gptq: quantized?.gptq },
  };
}

/** DartQuant's sample of activations. */
export function dartCaptureKey({ recipe, modelHash }: KeyedRun, calibration: Calibration): StepKey {
  return {
    stage: "capture",
    version: 1,
    options: {
      rotation: "dartquant",
      dartSample: recipe.dartquant.sampleShare,
      learn: learnOption(recipe),
      seed: recipe.seed,
    },
    needs: { model: modelHash, ...calibrationInputs(calibration) },
  };
}

/** DartQuant's training. */
export function dartSolveKey({ recipe }: KeyedRun, capture: Step): StepKey {
  return {
    stage: "solve",
    version: 1,
    options: {
      rotation: "dartquant",
      dartEpochs: recipe.dartquant.epochs,
      dartLearningRate: recipe.dartquant.learningRate,
      dartBatch: recipe.dartquant.batchSize,
      learn: learnOption(recipe),
      seed: recipe.seed,
    },
    needs: { "capture": capture },
  };
}

/** SpinQuant's training, with `batchSize` windows in a step. */
export function spinSolveKey({ recipe, modelHash }: KeyedRun, calibration: Calibration, batchSize: number): StepKey {
  return {
    stage: "solve",
    version: 1,
    options: {
      rotation: "spinquant",
      spinSteps: recipe.spinquant.steps,
      spinBatch: batchSize,
      spinLearningRate: recipe.spinquant.learningRate,
      learn: learnOption(recipe),
      online: onlineOption(recipe),
      seed: recipe.seed,
      ...schemeOptions(recipe.scheme),
    },
    needs: { model: modelHash, ...calibrationInputs(calibration) },
  };
}

/** SpinQuant without a quantizer to learn from. */
export function idleSpinSolveKey(): StepKey {
  return { stage: "solve", version: 1, options: { rotation: "spinquant" }, needs: {} };
}

/** OmniQuant's training on `fold`, or on the user's model. */
export function omniTrainingKey({ recipe, modelHash }: KeyedRun, calibration: Calibration, fold?: Step): StepKey {
  const { epochs, learningRate, clipLearningRate } = recipe.omniquant;
  return {
    stage: "gptq",
    version: 1,
    options: {
      weights: "omniquant",
      ...schemeOptions(recipe.scheme),
      omniEpochs: epochs > 0 ? epochs : undefined,
      omniLearningRate: epochs > 0 ? learningRate : undefined,
      ...weightFormatOptions(recipe.weightFormat),
      omniClipLearningRate: recipe.weightFormat ? clipLearningRate : undefined,
    },
    needs: { model: fold ?? modelHash, ...calibrationInputs(calibration) },
  };
}

/** The rounding of the weights that OmniQuant trained. */
export function omniRoundingKey({ recipe }: KeyedRun, trained: Step): StepKey {
  return {
    stage: "gptq",
    version: 1,
    options: { weights: "omniquant", ...weightFormatOptions(recipe.weightFormat) },
    needs: { model: trained },
  };
}

/** One shard of the step with the key `whole`. */
export function shardKey(whole: StepKey, shard: Shard): StepKey {
  const options = { ...whole.options, "shard": { index: shard.index, count: shard.count } };
  return { stage: whole.stage, version: whole.version, options, needs: whole.needs };
}

/** The step that merges `shards` into what the step with the key `whole` would write. */
export function mergedShardsKey(whole: StepKey, shards: readonly Step[]): StepKey {
  const shardInputs = Object.fromEntries(shards.map((step, index) => [`shard ${index}`, step]));
  return {
    stage: whole.stage,
    version: whole.version,
    options: { ...whole.options, "shards": shards.length },
    needs: { ...whole.needs, ...shardInputs },
  };
}

function calibrationInputs(calibration: Calibration | undefined): StepKey["needs"] {
  return { "calibration": calibration?.hash, "own text": calibration?.writer };
}

function weightFormatOptions(format: WeightFormat | null): object {
  if (format === null) return {};
  if (format.kind === "served") {
    const integers = format.grid instanceof SymmetricGrid ? format.grid : undefined;
    return {
      grid: format.format.name,
      groupSize: integers?.groupSize,
      signedScales: trueOrAbsent(integers?.signsScales ?? false),
    };
  }
  return {
    bits: format.bits,
    groupSize: format.groupSize,
    symmetric: format.symmetric,
    scales: format.scaleType === "f16" ? undefined : format.scaleType,
  };
}

function wideSearchOption(format: WeightFormat | null): true | string | undefined {
  if (format?.kind !== "served") return undefined;
  return ({ narrow: undefined, wide: true, centred: "centred", fine: "fine" } as const)[format.scaleSearch];
}

function pinsOption(format: WeightFormat | null): string[][] | undefined {
  if (format?.kind !== "served" || format.pins.length === 0) return undefined;
  return format.pins.map(({ pattern, type }) => [pattern, type]);
}

function guidanceOption(recipe: Recipe): object | undefined {
  if (!recipe.rounding.isGuided) return undefined;
  return { hessians: hasHessians(recipe), rowFeedback: recipe.rounding.feedsRowsBack };
}

function schemeOptions(scheme: Scheme): object {
  return {
    activations: scheme.activations && { bits: scheme.activations.bits, clip: scheme.activations.clip },
    symmetricActivations: scheme.activations?.symmetric,
    activationGroup: scheme.groupSize,
    skipsRoutedExperts: scheme.skipsRoutedExperts,
    floats: scheme.floats,
    headClip: scheme.headClip,
    downClip: scheme.downClip,
    reach: scheme.clipStdDevs,
    kv: scheme.kv && { bits: scheme.kv.bits, clip: scheme.kv.clip },
  };
}

/** The first release's keys name no constants, so its constants are the ones that are left out. */
function balanceTuningOption({ balance: { tuning } }: Recipe): object | undefined {
  const constants = {
    sink: tuning.firstTokenWeight,
    rarity: tuning.frequencyExponent,
    headPower: tuning.headPower,
    weighsRows: tuning.weighsRows,
    largestRank: tuning.maxRank,
    normRankShare: tuning.normRankShare ?? undefined,
    grouped: trueOrAbsent(tuning.grouped),
    medians: tuning.medians,
    shorterStream: tuning.byShorterStream,
  };
  return unlessEqual(constants, { sink: 0.4, rarity: 0.5, headPower: 0.5, weighsRows: false, largestRank: 192 });
}

/** As for the balance, the first release's constants are left out. */
function refitTuningOption({ rounding: { refit } }: Recipe): object | undefined {
  const constants = {
    sink: refit.firstTokenWeight,
    rarity: refit.frequencyExponent,
    step: refit.stepSize,
    restoresMeans: refit.restoresMeans,
    squared: trueOrAbsent(refit.scalesBySquaredError),
    followed: refit.minTeacherWindows ?? undefined,
    scarcity: refit.minDampingPerWidth > 0 ? refit.minDampingPerWidth : undefined,
    shorterStream: refit.byShorterStream,
  };
  return unlessEqual(constants, { sink: 0.03, rarity: 0.5, step: 0.5, restoresMeans: true });
}

/** All that decides which rotations a model has. The step complete depends on these, and not on the weights. */
function rotationSizeOptions(decoder: Decoder): object {
  const widthsByRotation = Object.fromEntries(
    rotationNames(decoder).map((name) => [name, rotationWidth(name, decoder)]),
  );
  return {
    hidden: decoder.hidden,
    headSize: decoder.headSize,
    layers: decoder.layers,
    widths: decoder.blocks ? widthsByRotation : undefined,
  };
}

function learnOption({ learned }: Recipe): string {
  if (learned.r1 && learned.r2) return "r1,r2";
  return learned.r1 ? "r1" : "r2";
}

function onlineOption({ onlineHadamards: { r3, r4 } }: Recipe): string {
  if (r3) return r4 ? "r3,r4" : "r3";
  return r4 ? "r4" : "none";
}

function arithmeticOption(isInt8: boolean): "int8" | undefined {
  return isInt8 ? "int8" : undefined;
}

function trueOrAbsent(isOn: boolean): true | undefined {
  return isOn ? true : undefined;
}

function unlessEqual(value: object, unnamedValue: object): object | undefined {
  return canonicalJson(value) === canonicalJson(unnamedValue) ? undefined : value;
}
