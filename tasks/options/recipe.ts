/** Turns a run's complete options, with the description of its model, into the recipe that the stages follow. */
import { InputError } from "../../base/errors.ts";
import { parseBits } from "../../formats/bits.ts";
import { SELF } from "../../formats/text/references.ts";
import { type Decoder, sitesByBlock } from "../../models/decoder.ts";
import { servedFormat } from "../../models/grids/served.ts";
import { needsInputBounds, type Scheme } from "../../models/scheme.ts";
import { attentionIn } from "../../models/sites.ts";
import { normCount } from "../../models/sizes.ts";
import { blockSizeFor } from "../../models/transforms/block_hadamards.ts";
import { type OnlineHadamards, r1Place } from "../../models/transforms/places.ts";
import type { Recipe } from "../../stages/recipe.ts";
import type { Run } from "../../stages/run.ts";
import { TUNINGS } from "../../stages/tuning.ts";
import {
  balanceWindowsFor,
  checkEffort,
  hasFewBits,
  hasTunedExperts,
  methodFor,
  refinementFor,
  savesTime,
  tokensFor,
  windowLengthFor,
} from "./effort.ts";
import {
  allowsCoarseSums,
  protectsAttentionSink,
  protectsSinkOfMixtures,
  roundsGains,
  roundsMixerGains,
  takesShortcuts,
} from "./releases.ts";
import type { CompleteOptions, RunOptions } from "./schema.ts";
import { checkTypeOptions, withNearestFormat } from "./tensor_types.ts";
import { groupSizeOf, weightFormatOf } from "./weight_format.ts";

/** The default text gets fewer windows than any other, so that a first run is short. */
export const DEFAULT_TEXT = { name: "sotu", samples: 32, evalWindows: 16 };

/** The calibration of GPTQ and of the papers after it: 128 windows of 2048 tokens. */
const USUAL_CALIBRATION = { samples: 128, seqLen: 2048 };

/** Narrower products are no faster in int8, and have too few channels to spread an outlier over. */
const MIN_INT8_WIDTH = 256;

/** No `--capture-share` leaves fewer tokens than these. With half as many, SmolLM2-135M lost accuracy in one trial. */
const MIN_CAPTURE_TOKENS = 4096;

/** By bits, the outermost of the evenly spaced levels that round a standard normal variable with the least error. */
const OPTIMAL_NORMAL_RANGE: Record<number, number> = { 2: 1.49, 3: 2.05, 4: 2.51, 5: 2.92, 6: 3.28, 7: 3.61, 8: 3.92 };
/** The clip ratio narrows a range too, so tails are clipped this much further out than that level. */
const TAIL_MARGIN = 1.03;

/** A run as a task sees it: with the options that its recipe was made from, for printing and for messages. */
export interface RunWithOptions extends Run {
  readonly options: RunOptions;
}

/** Fills in the options whose defaults depend on the model or the text. */
export function fitToModel(given: CompleteOptions, decoder: Decoder): RunOptions {
  checkTypeOptions(given);
  const options = { ...withNearestFormat(given, decoder), sharedHessians: usesSharedHessians(given) };
  checkEffort(options);
  const { seqLen, samples } = windowsOf(options, decoder);
  if (seqLen > decoder.context) {
    throw new InputError(`--seq-len must be at most the model's context, ${decoder.context}, not ${seqLen}.`);
  }
  const weights = options.weights === "auto" ? methodFor(options, decoder) : options.weights;
  const budget = options.budget ?? normCount(decoder) + 1;
  return { ...options, seqLen, samples, weights, budget, groupSize: groupSizeOf(options, decoder) };
}

/** The length of a run's windows, and the number of them that it calibrates on. */
export function windowsOf(options: CompleteOptions, decoder: Decoder): Pick<RunOptions, "seqLen" | "samples"> {
  const { effort, calibration } = options;
  // A file that quantizes nothing has no effort, but it is scored on the same windows as the rest of its ladder.
  const isServed = effort !== null || hasUnquantizedFormat(options);
  const defaultLength = isServed ? windowLengthFor(decoder, USUAL_CALIBRATION.seqLen) : USUAL_CALIBRATION.seqLen;
  const seqLen = options.seqLen ?? Math.min(defaultLength, decoder.context);
  const usualSamples = calibration === DEFAULT_TEXT.name ? DEFAULT_TEXT.samples : USUAL_CALIBRATION.samples;
  const samples = options.samples ?? (effort ? Math.ceil(tokensFor(effort, decoder) / seqLen) : usualSamples);
  return { seqLen, samples };
}

/**
 * `--shared-hessians` has no effect if nothing is rounded. Nor has it if activations have a static scale, which must be
 * found in the quantized model.
 */
function usesSharedHessians(options: CompleteOptions): boolean {
  return options.sharedHessians && !hasUnquantizedFormat(options) && !needsInputBounds(schemeOf(options));
}

function hasUnquantizedFormat({ grid }: CompleteOptions): boolean {
  const format = servedFormat(grid);
  return format !== undefined && format.grid === undefined;
}

/** The same run with other options, and with the recipe that follows from them. */
export function withOptions<Given extends RunWithOptions>(run: Given, options: RunOptions): Given {
  return { ...run, options, recipe: recipeOf(options, run.model.decoder) };
}

/** Throws an `InputError` if the grid does not go with the other options or does not fit the model. */
export function recipeOf(options: RunOptions, decoder: Decoder): Recipe {
  const rotation = options.rotations === null ? options.rotation : "imported";
  const learned = { r1: options.learn.includes("r1"), r2: options.learn.includes("r2") };
  const onlineHadamards = onlineHadamardsOf(options, decoder);
  const tuning = TUNINGS[options.tuning];
  const format = servedFormat(options.grid);
  const weightFormat = weightFormatOf(options, decoder);
  const scheme = schemeOf(options);
  const quantizesAnything = weightFormat !== null || scheme.activations !== undefined || scheme.kv !== undefined;

  // Capture may always use int8, since it spreads outliers by a Hadamard transform of its own, and finds only what
  // later steps average or rank. Rounding needs the model's own transforms to have spread them at every site.
  const int8Capture = options.arithmetic === "int8" && decoder.hidden >= MIN_INT8_WIDTH;
  const hasR1 = rotation !== "none" && r1Place(decoder, onlineHadamards) !== "nowhere";
  const spreadsOutliers = onlineHadamards.r4 && (options.balance === "online" || hasR1);
  const int8Rounding = int8Capture && spreadsOutliers && hidesInt8Error(options);
  // Under an effort, rounding needs no such transforms: it scales each channel in its sums, and applies a Hadamard
  // transform for each product of its passes.
  const hasEffort = options.effort !== null;
  const channelwiseSums = int8Capture && hasEffort && !int8Rounding;
  const hadamardRounding = channelwiseSums && toleratesInt8Passes(options, decoder);
  const hasTypes = weightFormat?.kind === "served" && weightFormat.typeAllocation !== null && options.weights !== "rtn";
  const hasFourBitIntegers = format?.integers !== undefined && hasFewBits(options.bits, "weights");
  const gainsFromGradients = hasTypes || (hasFourBitIntegers && options.weights !== "rtn");
  const isGuided = hasEffort && (gainsFromGradients || options.weights === "search");
  const isGuidedGptq = isGuided && options.weights === "gptq";
  const scalesNorms = options.balanceNorms && options.balance === "folded" && rotation === "none";
  // No consumer quantizes the KV cache as we do, so such a run is never exported.
  const isForVllm = format?.writer.name === "compressed-tensors" && scheme.kv === undefined;
  const protectsSink = options.balance === "online" && protectsAttentionSink(options.optionsVersion);
  // A first token that is routed past one expert may miss its massive activation altogether.
  const mayLoseSink = hasTunedExperts(options, decoder) && hasFewBits(options.bits, "activations");
  const needsFirstTokens = protectsSink || (mayLoseSink && protectsSinkOfMixtures(options.optionsVersion));
  const isBalancedForVllm = options.balance === "folded" && isForVllm;
  const hasShortcuts = hasEffort && takesShortcuts(options.optionsVersion);
  // All files of a ladder share one balance, so it is the same for those that need no backward pass.
  const mayNeedGradients = isGuided || format?.tensorTypes !== undefined;
  // Folding leaves the stream as it is, unless the stream is rotated or carries keys and values.
  const sharesKv = sitesByBlock(decoder).some((sites) => attentionIn(sites)?.producer.exportsKv);
  const foldKeepsStream = options.balance === "folded" && rotation === "none" && !sharesKv;

  return {
    seed: options.seed,
    shards: options.shards,
    calibrationWindows: options.samples,
    windowLength: options.seqLen,
    writesOwnText: options.calibration.split(",").includes(SELF),
    ownText: hasEffort ? "short passages" : "long passages",
    rotation,
    learned,
    onlineHadamards,
    balance: {
      mode: options.balance,
      scalesNorms,
      roundsGains: isBalancedForVllm && roundsGains(options.optionsVersion),
      roundsMixerGains: isBalancedForVllm && roundsMixerGains(options.optionsVersion),
      weighsStream: protectsSink && tuning.balance.weighsRows,
      rank: options.balanceRank ?? "largest",
      paysForTailClipping: options.clipTails,
      maxWindows: balanceWindowsFor(options, decoder),
      keepsStreams: hasShortcuts && mayNeedGradients && foldKeepsStream && options.shards === 1,
      tuning: tuning.balance,
    },
    weightFormat,
    rounding: {
      method: options.weights,
      damping: options.damping,
      refit: tuning.refit,
      isGuided,
      fitsScalesByBlock: isGuidedGptq,
      refinement: isGuidedGptq ? refinementFor(options) : null,
      // A row must have scales of its own, and GPTAQ can use its factor of the Hessian only once.
      feedsRowsBack: isGuided && gainsFromGradients && options.weights !== "gptaq",
      weighsTokens: options.weights === "refit" || (hasEffort && options.weights === "gptq"),
      addsFirstTokens: needsFirstTokens && options.weights === "refit",
      dampsEachExpert: hasTunedExperts(options, decoder),
      triesCodebooksOnFewerRows: hasShortcuts && hasTypes,
      sharesHessians: options.sharedHessians && options.weights === "gptq",
    },
    scheme,
    int8: {
      capture: int8Capture,
      gradients: int8Capture && isGuided,
      rounding: int8Rounding,
      channelwiseSums,
      // Refit solves for small differences with its sums, and so keeps the finer scales.
      joinedSums: channelwiseSums && hasShortcuts && options.weights === "gptq",
      // These runs have the strongest damping.
      coarseSums: channelwiseSums && isGuidedGptq && allowsCoarseSums(options.optionsVersion),
      hadamardRounding,
      experts: hasTunedExperts(options, decoder),
      textHead: int8Capture && hasShortcuts,
    },
    thinquant: {
      selection: options.select,
      directions: options.directions,
      windows: captureWindowsOf(options),
      budget: options.budget,
      // The anchors hold the norms' means already.
      addsNormMeans: options.normMeans && learned.r1 && options.select !== "anchors",
      checksIterates: options.iterate === "checked",
      centresLoss: format?.integers === undefined,
      // This ranking would be a seventh of an int8 pass, which therefore does it only if the rule needs it. An f32 pass
      // always does it, so that one capture serves every rule.
      ranksAfterHadamard: options.select === "hadamard-linf" || !int8Capture,
    },
    dartquant: {
      epochs: options.dartEpochs,
      learningRate: options.dartLearningRate,
      batchSize: options.dartBatch,
      sampleShare: options.dartSample,
    },
    spinquant: {
      steps: options.spinSteps,
      learningRate: options.spinLearningRate,
      batchSize: options.spinBatch,
    },
    omniquant: {
      epochs: quantizesAnything ? options.omniEpochs : 0,
      learningRate: options.omniLearningRate,
      clipLearningRate: options.omniClipLearningRate,
    },
  };
}

function captureWindowsOf({ captureShare, samples, seqLen }: RunOptions): number | null {
  const windows = Math.ceil(Math.max(captureShare * samples, MIN_CAPTURE_TOKENS / seqLen));
  return windows < samples ? windows : null;
}

function onlineHadamardsOf({ online, groupSize }: CompleteOptions, decoder: Decoder): OnlineHadamards {
  if (online === "blocks") return { r3: false, r4: false, blockSize: blockSizeFor(decoder, groupSize) };
  return { r3: online.includes("r3"), r4: online.includes("r4") };
}

/** The quantizers at inference that the options ask for. */
export function schemeOf(options: CompleteOptions): Scheme {
  const { grid, bits, groupSize, clip, headClip, downClip, clipTails, kvClip } = options;
  const integers = servedFormat(grid)?.integers;
  const { activations, kv } = parseBits(bits);
  const scheme: { -readonly [Field in keyof Scheme]: Scheme[Field] } = {};
  if (activations) {
    scheme.activations = integers ? { bits: activations, clip, symmetric: true } : { bits: activations, clip };
    if (integers?.groupsActivations && groupSize !== null) scheme.groupSize = groupSize;
    if (integers?.skipsRoutedExperts) scheme.skipsRoutedExperts = true;
    if (servedFormat(grid)?.activations) scheme.floats = grid;
    if (headClip !== null && headClip !== clip) scheme.headClip = headClip;
    if (downClip !== null && downClip !== clip) scheme.downClip = downClip;
    if (clipTails) scheme.clipStdDevs = TAIL_MARGIN * OPTIMAL_NORMAL_RANGE[activations];
  }
  if (kv) scheme.kv = { bits: kv, clip: kvClip };
  return scheme;
}

/**
 * Whether a served format's passes may be in int8. A Hessian alone tolerates that. To compare the quantized model with
 * the dense one, the error of quantization must be the larger by far. With weights alone, that holds only in a wide
 * model, because a narrow one's GGUF file has many tensors of 6 bits and more.
 */
function toleratesInt8Passes(options: RunOptions, decoder: Decoder): boolean {
  if (options.weights === "gptq" || options.weights === "search" || hidesInt8Error(options)) return true;
  return savesTime(options.effort, decoder) && hasFewBits(options.bits, "weights");
}

/**
 * Whether the error of quantization is much larger than that of int8 products. For plain GPTQ the weights decide that.
 * The other methods compare activations with the dense model's, so the activations must have few bits too.
 */
function hidesInt8Error(options: RunOptions): boolean {
  if (!hasFewBits(options.bits, "weights")) return false;
  return options.weights === "gptq" || hasFewBits(options.bits, "activations");
}
