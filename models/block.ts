/** The types of a decoder block whose weights are on the device, ready for its forward pass. */
import type { NdArray } from "../base/array.ts";
import type { Graph, Operand } from "../kernels/graph.ts";
import type { RowMixing } from "../kernels/operations.ts";
import type { Decoder } from "./decoder.ts";
import type { EarlierTokens } from "./mixers/mixer.ts";
import type { Scheme } from "./scheme.ts";
import { linearsOf, type Site } from "./sites.ts";

/**
 * A block's tensors, named as in `Model` but without `blocks.N.`. A transformed or quantized block may have these too:
 * - `online.PLACE.PART` is a part of a `Transform` that runs at inference. The place is a site's name (for its input),
 *   `query` or `key` (after RoPE), `value`, `attended` (attention's result before any gate), or a layer's
 *   `outputPlace`.
 * - `KEY_CENTRE` `[kvHeads, headSize]` is the mean of the keys before RoPE.
 * - `LINEAR.codes` `[in, out]` and `LINEAR.scales` replace a weight that is multiplied exactly in integers.
 * - The tensors of `int8Weights` replace a weight whose product may be approximate.
 * - `LINEAR.inputScale` is the global scale with which the layer's input is quantized to NVFP4.
 * - `EXPERT_POOL` replaces the weights of all experts, and `EXPERT_ROWS` is a sample of their rows.
 */
export type BlockWeights = Readonly<Record<string, Operand>>;

/**
 * What a block needs to know about the tokens' positions:
 * - `cos` and `sin` `[tokens, pairs]`, if the model has RoPE;
 * - `local.cos` and `local.sin`, if its sliding-window layers have another RoPE;
 * - a `mask` `[tokens, tokens]` that is added to the causal mask, if several sequences are packed into one. The
 *   distance between two rows is then not a distance in positions, so this mask must also apply any sliding window.
 */
export type Positions = Readonly<Record<string, Operand>>;

/** A block with everything that its forward pass depends on, besides the hidden states. */
export interface Block extends EarlierTokens {
  readonly decoder: Decoder;
  readonly layer: number;
  readonly weights: BlockWeights;
  readonly scheme: Scheme;
  readonly positions: Positions;
  /** `[tokens, active]`: the experts that the router chooses for these tokens, if they have been read back already. */
  readonly chosenExperts?: { readonly onDevice: Operand; readonly onHost: NdArray };
  /** If present, the layers that read a norm's output may mix its rows, which all have about the same size. */
  readonly mixing?: RowMixing;
}

/** The name, among a block's weights, of the matrix that `sampleExpertRows` returns. */
export const EXPERT_ROWS = "expertRows";

/** Concatenates the weights of all quantized layers that read a site along their rows. For experts it is a sample. */
export function stackedWeight(graph: Graph, { weights }: Block, site: Site): Operand {
  return site.experts
    ? weights[EXPERT_ROWS]
    : graph.concat(linearsOf(site).map((name) => weights[`${name}.weight`]), 0);
}

/**
 * Returns `stackedWeight` with the gain of the norm before it multiplied in, if a norm with a gain produces the site.
 */
export function stackedWeightWithGain(graph: Graph, block: Block, site: Site): Operand {
  const stacked = stackedWeight(graph, block, site);
  if (site.producer.kind !== "norm") return stacked;
  const gain = block.weights[`${site.producer.name}.gain`];
  return gain ? graph.mul(stacked, gain) : stacked;
}
