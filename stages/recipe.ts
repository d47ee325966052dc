/**
 * A recipe says all that a run does to a model. It is complete: every default is filled in, and every choice that
 * depends on the model is made. Stages read it, and know nothing of flags, presets or earlier releases.
 */
import type { ScaleSearch } from "../models/grids/block_type.ts";
import type { Grid } from "../models/grids/grid.ts";
import type { IntegerGrid } from "../models/grids/integer.ts";
import type { ServedFormat, TensorTypes } from "../models/grids/served/format.ts";
import type { TypeRequest } from "../models/grids/served/tensor_types.ts";
import type { Scheme } from "../models/scheme.ts";
import type { Site } from "../models/sites.ts";
import type { OnlineHadamards } from "../models/transforms/places.ts";
import type { BalanceTuning, RefitTuning } from "./tuning.ts";

/** What the stages do to one model. `recipeOf` in tasks/options/recipe.ts makes it from a run's options. */
export interface Recipe {
  /** Seeds every random choice. */
  readonly seed: number;
  /** The number of steps that capture and eval are split into, by windows. */
  readonly shards: number;
  /** The number of calibration windows that are asked for. A short text may give fewer. */
  readonly calibrationWindows: number;
  /** The number of tokens in a window. */
  readonly windowLength: number;
  /** Whether the model writes some of its calibration text itself. Only estimates need to know. */
  readonly writesOwnText: boolean;
  /** How the model writes its own text. Short passages give more topics for the same number of tokens. */
  readonly ownText: "long passages" | "short passages";

  /** Where R1 and R2 come from. `imported` rotations are read from the user's file. */
  readonly rotation: "none" | "quarot" | "thinquant" | "dartquant" | "spinquant" | "imported";
  /** Which rotations are learned. The others stay random Hadamard matrices. */
  readonly learned: { readonly r1: boolean; readonly r2: boolean };
  readonly onlineHadamards: OnlineHadamards;
  readonly balance: BalanceRecipe;

  /** What the weights are rounded to, or null if they stay as they are. */
  readonly weightFormat: WeightFormat | null;
  readonly rounding: RoundingRecipe;
  /** The quantizers of activations and of the KV cache, which run at inference. */
  readonly scheme: Scheme;
  /** Which passes over the calibration text multiply in int8, on a back end where that is faster. */
  readonly int8: Int8Recipe;

  readonly thinquant: ThinQuantRecipe;
  readonly dartquant: DartQuantRecipe;
  readonly spinquant: SpinQuantRecipe;
  readonly omniquant: OmniQuantRecipe;
}

/** The passes that may multiply in int8. */
export interface Int8Recipe {
  readonly capture: boolean;
  /** The backward pass that measures the losses. */
  readonly gradients: boolean;
  /** The passes and sums of the stage gptq, in a model whose own transforms have spread its outliers. */
  readonly rounding: boolean;
  /** The same sums in any other model, with a scale for each channel. */
  readonly channelwiseSums: boolean;
  /** Whether several windows share those scales in a wide Hessian, and are multiplied at once. */
  readonly joinedSums: boolean;
  /** Whether those sums have coarser codes, which only a strongly damped Hessian can afford. */
  readonly coarseSums: boolean;
  /** The same passes in any other model, with a Hadamard transform that is applied for each product alone. */
  readonly hadamardRounding: boolean;
  /** Whether experts are in int8 too, in those passes and sums and in the model's own text. Their gradients never are. */
  readonly experts: boolean;
  /** Whether the head is in int8 while the model writes its own text, as its blocks are. This holds on every back end. */
  readonly textHead: boolean;
}

/** How the inputs of linear layers are scaled against their weights, as in SmoothQuant. */
export interface BalanceRecipe {
  /** `folded` changes only the weights, and `online` also adds transforms at inference. */
  readonly mode: "off" | "folded" | "online";
  /** Whether the folded balance scales the gain of each norm too, which is possible only without R1. */
  readonly scalesNorms: boolean;
  /** Whether those gains become numbers that a consumer's 16-bit type holds, and the weights make up for that. */
  readonly roundsGains: boolean;
  /** The same for the gain of a norm that ends a mixer, which takes the diagonal of the next layer's input. */
  readonly roundsMixerGains: boolean;
  /** Whether the online balance weighs the rows of o, and of its like, by how the next branch reads their channels. */
  readonly weighsStream: boolean;
  /** The rank of the online balance's dense part, or `largest` for the largest that its budget allows at each site. */
  readonly rank: number | "largest";
  /** Whether that budget also pays for the squares that are summed to clip the tails of activations. */
  readonly paysForTailClipping: boolean;
  /** The balance reads only the first windows of the calibration text, up to this many. Null stands for all. */
  readonly maxWindows: number | null;
  /** Whether it stores the residual stream after each block, which spares the backward pass its way forward. */
  readonly keepsStreams: boolean;
  readonly tuning: BalanceTuning;
}

/** The numbers that quantized weights take. */
export type WeightFormat = IntegerWeights | ServedWeights;

/** Evenly spaced levels. */
export interface IntegerWeights {
  readonly kind: "integer";
  readonly grid: IntegerGrid;
  readonly bits: number;
  /** The number of inputs that share a scale, or null for a whole row. */
  readonly groupSize: number | null;
  readonly symmetric: boolean;
  /** The float type that holds the scales exactly. */
  readonly scaleType: "f16" | "bf16";
}

/** A served format, such as q4_k_m or nvfp4. */
export interface ServedWeights extends TypeRequest {
  readonly kind: "served";
  readonly format: ServedFormat;
  /** The format's main grid, and the bits that `--bits` gives for it. */
  readonly grid: Grid;
  readonly bits: number;
  /**
   * Whether the tensors' types follow from measured losses, or are the format's standard ones. Null if it has no types.
   */
  readonly typeAllocation: "measured" | "standard" | null;
  readonly scaleSearch: ScaleSearch;
  /** The limit on the file's size, or null if it has the size that the format's name promises. */
  readonly sizeLimit: { readonly bytes: number } | { readonly bitsPerWeight: number } | null;
  /** A sentence for the user if the types are llama.cpp's because of the model's family, and otherwise null. */
  readonly whyUnmeasured: string | null;
}

/** How weights are taken to their grid. */
export interface RoundingRecipe {
  /** `search` takes each weight to its nearest level, under scales that are searched with an importance matrix. */
  readonly method: "rtn" | "search" | "gptq" | "gptaq" | "refit" | "omniquant";
  /** The least that is added to a Hessian's diagonal, as a share of the diagonal's mean. */
  readonly damping: number;
  readonly refit: RefitTuning;
  /** Whether the tokens count in the Hessians by refit's weights, and the damping rises as they get fewer. */
  readonly weighsTokens: boolean;
  /** Whether refit also calibrates on windows in which every token is the first of a sequence of its own. */
  readonly addsFirstTokens: boolean;
  /** Whether the damping of an expert's Hessian follows from that expert's tokens, and not from all of the text's. */
  readonly dampsEachExpert: boolean;
  /** Whether a backward pass gives each weight an importance matrix. The next two fields need that. */
  readonly isGuided: boolean;
  /** Whether GPTQ chooses the scales of each block of inputs when it comes to that block, in a grid that allows it. */
  readonly fitsScalesByBlock: boolean;
  /** What guided GPTQ without refit does beyond that, or null if it does nothing more. */
  readonly refinement: Refinement | null;
  /** Whether the rows of q and k pass their rounding errors on to other rows of their head. */
  readonly feedsRowsBack: boolean;
  /** Whether the backward pass tries the types with a codebook, whose search is slow, on fewer rows than the others. */
  readonly triesCodebooksOnFewerRows: boolean;
  /** Whether GPTQ takes the stored Hessians of the unquantized model, and so makes no pass of its own. */
  readonly sharesHessians: boolean;
}

/**
 * The refinements of GPTQ. Besides what these numbers say, the head's Hessian is damped by its median channel, and the
 * types are chosen by `lossesUnderGptq`.
 */
export interface Refinement {
  /** The weights that read a norm's output add this share of its Hessian's trace, as a prior. */
  readonly weightPrior: number;
  /** The sweeps of coordinate descent that follow GPTQ, at a norm's output and at any other site. */
  readonly sweepsAtNorms: number;
  readonly sweepsElsewhere: number;
}

/** How ThinQuant learns its rotations. */
export interface ThinQuantRecipe {
  /** The rule that selects the activations to learn from. */
  readonly selection: "probe" | "linf" | "hadamard-linf" | "random" | "anchors";
  /** The number of the probe's random directions. */
  readonly directions: number;
  /** The number of calibration windows that capture runs, or null if it runs them all. */
  readonly windows: number | null;
  /** The number of activations that are selected for R1. */
  readonly budget: number;
  /** Whether R1 also learns from the mean output of each norm, beside the selected activations. */
  readonly addsNormMeans: boolean;
  /** Whether ADMM keeps the iterate that is best on a sample of ordinary activations, and not on the selected ones. */
  readonly checksIterates: boolean;
  /** Whether the loss ignores a shift of all channels, which only an asymmetric quantizer of activations absorbs. */
  readonly centresLoss: boolean;
  /** Whether capture also ranks the activations after a Hadamard transform, which `hadamard-linf` selects by. */
  readonly ranksAfterHadamard: boolean;
}

/** DartQuant's training. */
export interface DartQuantRecipe {
  readonly epochs: number;
  readonly learningRate: number;
  /** The number of windows in a step. */
  readonly batchSize: number;
  /** The share of all activations that is stored and learned from. */
  readonly sampleShare: number;
}

/** SpinQuant's training. */
export interface SpinQuantRecipe {
  readonly steps: number;
  /** The first learning rate, which then falls along a cosine. */
  readonly learningRate: number;
  /** The number of windows in a step. If the calibration text has fewer, a step takes all of those. */
  readonly batchSize: number;
}

/** OmniQuant's training. */
export interface OmniQuantRecipe {
  /** Passes over the calibration windows for each block. It is 0 if nothing is quantized, since there is no error. */
  readonly epochs: number;
  /** The learning rate of the scales and shifts. */
  readonly learningRate: number;
  readonly clipLearningRate: number;
}

/** Whether the rotation of this name, such as `r1` or `r2.7`, is learned. */
export function isLearned({ learned }: Recipe, rotationName: string): boolean {
  return rotationName === "r1" ? learned.r1 : learned.r2;
}

/** How the weights' format gives each tensor a type of its own, if it does. */
export function tensorTypesOf({ weightFormat }: Recipe): TensorTypes | undefined {
  return weightFormat?.kind === "served" ? weightFormat.format.tensorTypes : undefined;
}

/** Whether the tensors' types follow from measured losses. */
export function hasMeasuredTypes(
  format: WeightFormat | null,
): format is ServedWeights & { typeAllocation: "measured" } {
  return format?.kind === "served" && format.typeAllocation === "measured";
}

/** The quantizers that are on while weights are rounded. Only GPTAQ and refit correct for the activations' error. */
export function schemeWhileRounding({ rounding: { method }, scheme }: Recipe): Scheme {
  return method === "gptaq" || method === "refit" ? scheme : {};
}

/** Whether a calibration sums the sites' Hessians. Experts always get theirs, if they are calibrated at all. */
export function hasHessians({ rounding }: Recipe): boolean {
  return rounding.method !== "search";
}

/** Whether weights on this grid are rounded by `blockGptq`. */
export function roundsByBlocks({ rounding }: Recipe, grid: Grid): boolean {
  return rounding.fitsScalesByBlock && grid.fitBlock !== undefined;
}

/**
 * The `Refinement` at one site. Routed experts get none: the prior has not been measured in them, and the sweeps would
 * add to their many small calls.
 */
export function refinementAt(
  { rounding: { refinement } }: Recipe,
  site: Site,
): { weightPrior: number; sweeps: number } {
  if (!refinement || site.isRouted) return { weightPrior: 0, sweeps: 0 };
  const { producer } = site;
  if (producer.kind !== "norm") return { weightPrior: 0, sweeps: refinement.sweepsElsewhere };
  // Without its norm, the stream has outliers that the prior was not measured with.
  return { weightPrior: producer.skipped ? 0 : refinement.weightPrior, sweeps: refinement.sweepsAtNorms };
}

/** The Hessian of another kind of text differs from calibration's, however many tokens that has. This allows for it. */
const DAMPING_FOR_OTHER_TEXT = 0.4;

/**
 * The damping of a Hessian with `width` inputs. With few calibration tokens the Hessian is noisy and GPTQ overfits, so
 * the damping may rise as the tokens for each input fall. The Hessian of an expert has only its `expertTokens`.
 */
export function dampingOf(
  { rounding, calibrationWindows, windowLength }: Recipe,
  width: number,
  expertTokens?: number,
): number {
  if (!rounding.weighsTokens) return rounding.damping;
  // An expert with fewer tokens than inputs has them made up by others.
  const isExpert = expertTokens !== undefined && rounding.dampsEachExpert;
  const tokens = isExpert ? Math.max(expertTokens, width) : calibrationWindows * windowLength;
  const forNoise = rounding.refit.minDampingPerWidth * width / tokens;
  return Math.max(rounding.damping, forNoise + (rounding.fitsScalesByBlock ? DAMPING_FOR_OTHER_TEXT : 0));
}

/** Longer passages would each need a larger KV cache, which makes the batches smaller and the text less varied. */
const MAX_PASSAGE_LENGTH = { "long passages": 256, "short passages": 64 };

/** Divides a window of own text into `count` passages of `length` tokens. The last may be cut short. */
export function passagesIn(windowLength: number, style: Recipe["ownText"]): { count: number; length: number } {
  const count = Math.ceil(windowLength / MAX_PASSAGE_LENGTH[style]);
  return { count, length: Math.ceil(windowLength / count) };
}
