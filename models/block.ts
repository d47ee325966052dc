/** The types of a decoder block whose weights are on the device, ready for its forward pass. */
import type { Graph, Operand } from "../kernels/graph.ts";
import type { Decoder } from "./decoder.ts";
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
export interface Block {
  readonly decoder: Decoder;
  readonly layer: number;
  readonly weights: BlockWeights;
  readonly scheme: Scheme;
  readonly positions: Positions;
  /**
   * The KV cache of one sequence. It takes the new tokens' keys and values, after any KV quantizer, and returns those
   * of all tokens so far, oldest first.
   */
  readonly cache?: (key: Operand, value: Operand) => { key: Operand; value: Operand; mask?: Operand };
  /**
   * Replaces softmax(q kᵀ) v in batched decoding, where each row is the newest token of another sequence. It takes
   * those tokens' queries, keys and values, and returns a result in the shape of `query`.
   */
  readonly attend?: (query: Operand, current: { key: Operand; value: Operand }) => Operand;
  /** The state that earlier tokens left in the block's delta net. */
  readonly recurrentState?: RecurrentState;
  /** Whether the delta net treats each row as the newest token of another sequence, as in batched decoding. */
  readonly separateSequences?: boolean;
}

/** The state that a delta net carries from one step of decoding to the next, as attention carries its KV cache. */
export interface RecurrentState {
  /** The last inputs of the convolution, `[kernel size − 1, sequences, channels]`. */
  readonly inputs: Operand;
  /** Each head's state matrix, `[sequences · heads, keySize, headSize]`. */
  readonly state: Operand;
}

/** The name, among a block's weights, of the mean that is subtracted from the keys before they are quantized. */
export const KEY_CENTRE = "online.key.centre";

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
