/** A block on a device, ready for its forward pass. */
import type { Graph, Operand } from "../kernels/graph.ts";
import type { Decoder } from "./decoder.ts";
import type { Scheme } from "./scheme.ts";
import { linearsOf, type Site } from "./sites.ts";

/**
 * A block's tensors, named as in `Model` without `blocks.N.`. Beyond those:
 * - `online.PLACE.PART` are the parts of a run-time `Transform` before a site, or on `query` or `key` after RoPE;
 * - `KEY_CENTRE` `[kvHeads, size]` is the keys' mean before RoPE;
 * - `LINEAR.codes` `[in, out]` with `LINEAR.scales` stand for a weight that is multiplied in integers;
 * - `roughWeights` stand for a weight where its product need not be exact.
 */
export type BlockWeights = Readonly<Record<string, Operand>>;

/**
 * What a block needs to know of the tokens besides their hidden states: `cos` and `sin` `[tokens, pairs]` for a model
 * with RoPE, and a `mask` `[tokens, tokens]` to add to the causal one where several sequences share a batch.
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
}

/** The name of the keys' centre among a block's weights. */
export const KEY_CENTRE = "online.key.centre";

/** The weights of all layers that read a site, one above the other, as they act on its input before any norm's gain. */
export function readingWeight(graph: Graph, { weights }: Block, site: Site): Operand {
  const stacked = graph.concat(linearsOf(site).map((linear) => weights[`${linear}.weight`]), 0);
  return site.producer.kind === "norm" ? graph.mul(stacked, weights[`${site.producer.name}.gain`]) : stacked;
}
