/** What `--effort` chooses for a served format. docs/results.md has the measurements behind each choice. */
import { parseBits } from "../../formats/bits.ts";
import { type Decoder, sitesByBlock } from "../../models/decoder.ts";
import { isRecurrent } from "../../models/mixers/registry.ts";
import { expertsIn, mixersIn } from "../../models/sites.ts";
import { tokensPerExpertToken } from "../../models/sizes.ts";
import type { Refinement } from "../../stages/recipe.ts";
import { GridRefusal } from "./grid_refusal.ts";
import { isTunedForExperts, refinesGptq } from "./releases.ts";
import type { CompleteOptions, RunOptions } from "./schema.ts";

/** A value of `--effort`. */
export type Effort = NonNullable<CompleteOptions["effort"]>;

/** With more bits than this, the error of int8 products would be noticeable beside that of quantization. */
const MAX_BITS_BESIDE_INT8 = 4;

/** Without learned positions, longer windows cost more for each token and tell no more. */
const WINDOW_LENGTH = 512;
/** This many tokens are enough for the statistics of single channels, at any width. */
const DIAGONAL_TOKENS = 4096;
/** A Hessian needs tokens in proportion to its width. These are the tokens for each channel of the residual stream. */
const TOKENS_PER_CHANNEL = { normal: 8, thorough: 16 };
/** Narrow models are calibrated as if they had this width, since their tokens cost little. */
const MIN_COUNTED_WIDTH = 2048;
/** Each expert sees only a share of the text, so a model with experts gets up to this many times the tokens. */
const MAX_EXPERT_FACTOR = 4;
/** From this hidden size on, a model counts as wide. Its passes take long, and int8 disturbs it less. */
const MIN_WIDE_HIDDEN = 1536;
/** A wide model whose weights have this many bits gains nothing by refit, unless its activations are quantized too. */
const MIN_BITS_WITHOUT_REFIT = 4;

/** A second sweep gains a quarter of what the first does. A sweep of down costs more than those of all other layers. */
const REFINEMENTS: Record<"normal" | "thorough", Refinement> = {
  normal: { weightPrior: 0.6, sweepsAtNorms: 1, sweepsElsewhere: 0 },
  thorough: { weightPrior: 0.6, sweepsAtNorms: 3, sweepsElsewhere: 2 },
};

/** Throws a `GridRefusal` if the options ask for an effort, or for one of its methods, where there is none. */
export function checkEffort({ effort, grid, weights, sharedHessians, optionsVersion }: CompleteOptions): void {
  if (sharedHessians && (effort === null || ["gptaq", "refit", "omniquant"].includes(weights))) {
    const cause = effort === null ? "is for the served formats" : `does not go with --weights ${weights}`;
    throw new GridRefusal(`--shared-hessians ${cause}`, { sharedHessians: false });
  }
  if (grid === "integer" && (effort !== null || weights === "search")) {
    const flag = effort === null ? "--weights search" : "--effort";
    throw new GridRefusal(`${flag} is for the served formats, such as GGUF`, { preset: "q4_k_m" });
  }
  if (weights === "search" && effort === null) {
    const fault = `--weights search needs --effort too, since these options of version ${optionsVersion} have none`;
    throw new GridRefusal(fault, { effort: "quick" });
  }
}

/** The default length of a window. Learned positions differ from each other, so calibration must see them all. */
export function windowLengthFor(decoder: Decoder, usualLength: number): number {
  // A hybrid without RoPE has no positions at all, since its recurrent mixers know the order of the tokens.
  const hasLearnedPositions = !decoder.rope && !mixersIn(sitesByBlock(decoder).flat()).some(isRecurrent);
  return hasLearnedPositions ? usualLength : WINDOW_LENGTH;
}

/** The default number of calibration tokens. */
export function tokensFor(effort: Effort, decoder: Decoder): number {
  const width = Math.max(decoder.hidden, MIN_COUNTED_WIDTH);
  return expertFactor(decoder) * (effort === "quick" ? DIAGONAL_TOKENS : TOKENS_PER_CHANNEL[effort] * width);
}

/** The method that `--weights auto` stands for. Without an effort it is refit, as in the releases that had none. */
export function methodFor(options: CompleteOptions, decoder: Decoder): RunOptions["weights"] {
  const { effort, bits, sharedHessians } = options;
  if (effort === "quick") return "search";
  if (sharedHessians) return "gptq";
  if (effort === null || !(isWide(decoder) || hasTunedExperts(options, decoder))) return "refit";
  // Refit undoes the errors of earlier layers, and adds the noise of its regression. That pays only if the errors are
  // large, where there are few tokens for each input, as in a wide model or in an expert.
  const hasLargeErrors = parseBits(bits).weights! < MIN_BITS_WITHOUT_REFIT || hasFewBits(bits, "activations");
  return hasLargeErrors ? "refit" : "gptq";
}

/** How guided GPTQ is refined. `quick` has it only by `--weights gptq`, and then goes without. */
export function refinementFor({ effort, optionsVersion }: RunOptions): Refinement | null {
  return effort !== null && effort !== "quick" && refinesGptq(optionsVersion) ? REFINEMENTS[effort] : null;
}

/** Whether the weights or the activations have so few bits that their error hides that of int8 products. */
export function hasFewBits(bits: string, part: "weights" | "activations"): boolean {
  return (parseBits(bits)[part] ?? 16) <= MAX_BITS_BESIDE_INT8;
}

/** Whether a run gives up a little accuracy for much time, as `normal` does in a wide model. */
export function savesTime(effort: Effort | null, decoder: Decoder): boolean {
  return effort === "normal" && isWide(decoder);
}

/** Whether the model has experts, and the options are of a release that `isTunedForExperts`. */
export function hasTunedExperts({ optionsVersion }: CompleteOptions, decoder: Decoder): boolean {
  return isTunedForExperts(optionsVersion) && sitesByBlock(decoder).some(expertsIn);
}

function isWide({ hidden }: Decoder): boolean {
  return hidden >= MIN_WIDE_HIDDEN;
}

/** The number of windows that the balance reads, or null for all. */
export function balanceWindowsFor(options: RunOptions, decoder: Decoder): number | null {
  const windows = Math.ceil(expertFactor(decoder) * DIAGONAL_TOKENS / options.seqLen);
  return savesTime(options.effort, decoder) && options.balance === "folded" && windows < options.samples
    ? windows
    : null;
}

function expertFactor(decoder: Decoder): number {
  return Math.min(tokensPerExpertToken(decoder), MAX_EXPERT_FACTOR);
}
