/** A block on a device, ready for its forward pass. */
import type { Graph, Operand } from "../kernels/graph.ts";
import type { Decoder } from "./decoder.ts";
import type { Scheme } from "./scheme.ts";
import { linearsOf, type Site } from "./sites.ts";

/**
 * A block's tensors, named as in `Model` without `blocks.N.`. Beyond those:
 * - `online.PLACE.PART` are the parts of a run-time `Transform` before a site, on `query` or `key` after RoPE, on
 *   `value`, or on what is `attended` before any gate, and the diagonal at a layer's `outputPlace`;
 * - `KEY_CENTRE` `[kvHeads, size]` is the keys' mean before RoPE;
 * - `LINEAR.codes` `[in, out]` with `LINEAR.scales` stand for a weight that is multiplied in integers;
 * - `LINEAR.inputScale` is the global scale of an input that is rounded to NVFP4;
 * - `EXPERT_POOL` stands for all experts' weights, and `EXPERT_ROWS` for some rows of those that read their input;
 * - `int8Weights` stand for a weight where its product need not be exact.
 */
export type BlockWeights = Readonly<Record<string, Operand>>;

/**
 * What a block needs to know of the tokens besides their hidden states: `cos` and `sin` `[tokens, pairs]` for a model
 * with RoPE, the same under `local.` for its local one, and a `mask` `[tokens, tokens]` to add to the causal one where
 * several sequences share a batch. Rows are then no positions, so the mask must count any sliding window.
 */
export type Positions = Readonly<Record<string, Operand>>;

/** A block with all that its forward pass depends on. */
export interface Block {
  readonly decoder: Decoder;
  readonly layer: number;
  readonly weights: BlockWeights;
  readonly scheme: Scheme;
  readonly positions: Positions;
  /** Given these tokens' keys and values after their quantizer, returns all that attention sees, earlier ones first. */
  readonly cache?: (key: Operand, value: Operand) => { key: Operand; value: Operand; mask?: Operand };
  /** Takes the place of attention's products, where each token belongs to a sequence of its own. */
  readonly attend?: (query: Operand, fresh: { key: Operand; value: Operand }) => Operand;
  /** What the block's delta net remembers of earlier tokens. */
  readonly memory?: RecurrentState;
  /** Whether, for that, each token belongs to a sequence of its own. */
  readonly separateSequences?: boolean;
}

/** All that a delta net remembers of earlier tokens. */
export interface RecurrentState {
  /** `[taps − 1, sequences, channels]`: the last inputs of the convolution. */
  readonly inputs: Operand;
  /** `[sequences · heads, keySize, headSize]` */
  readonly state: Operand;
}

/** The name of the keys' centre among a block's weights. */
export const KEY_CENTRE = "online.key.centre";

/** The name of `sampleExpertRows` among a block's weights. */
export const EXPERT_ROWS = "expertRows";

/** The weights of all quantized layers that read a site, one above the other. */
export function stackedWeight(graph: Graph, { weights }: Block, site: Site): Operand {
  return site.experts
    ? weights[EXPERT_ROWS]
    : graph.concat(linearsOf(site).map((name) => weights[`${name}.weight`]), 0);
}

/** The same, as they act on its input before any norm's gain. */
export function readingWeight(graph: Graph, block: Block, site: Site): Operand {
  const stacked = stackedWeight(graph, block, site);
  const gain = site.producer.kind === "norm" && block.weights[`${site.producer.name}.gain`];
  return gain ? graph.mul(stacked, gain) : stacked;
}
