/** Sizes that follow from a decoder's description, for memory budgets and for estimates of time. */
import { sumOf } from "../base/array.ts";
import { streamWidth } from "./carried.ts";
import { type Decoder, sitesByBlock } from "./decoder.ts";
import { expertBatch } from "./expert_pool.ts";
import { mixerKind } from "./mixers/registry.ts";
import { expertsIn, mixersIn, type Site, sitesProducedBy, weightsIn, withExpertSites } from "./sites.ts";

/** The number of weights in the linear layers of all blocks. */
export function linearWeights(decoder: Decoder): number {
  return sumOf(sitesByBlock(decoder), (sites) => weightsIn(sites));
}

/** The number of those weights that one token is multiplied by, which leaves out the experts it is not routed to. */
export function activeWeights(decoder: Decoder): number {
  return sumOf(sitesByBlock(decoder), (sites) => weightsIn(sites, "active"));
}

/** The number of weights in the embeddings and the head. A tied table counts once. */
export function tableWeights({ vocabulary, hidden, tied }: Decoder): number {
  return (tied ? 1 : 2) * vocabulary * hidden;
}

/** The largest number of weights that any block needs in memory at a time, counting one batch of its experts. */
export function blockWeights(decoder: Decoder): number {
  return maxOverBlocks(
    decoder,
    (sites) => sumOf(sites, (site) => weightsIn([site], site.experts ? expertBatch(site) : 0)),
  );
}

/** The number of weights in all experts of one block, for the block that has the most. */
export function expertWeights(decoder: Decoder): number {
  return maxOverBlocks(decoder, (sites) => weightsIn(sites) - weightsIn(sites, 0));
}

/** How many tokens the model reads for each that an average expert gets. It is 1 in a model without experts. */
export function tokensPerExpertToken(decoder: Decoder): number {
  const experts = expertsIn(sitesByBlock(decoder).flat())?.experts;
  return experts ? experts.count / experts.active : 1;
}

/** The width of the widest site, which has the largest Hessian. */
export function widestSite(decoder: Decoder): number {
  return maxOverBlocks(decoder, (sites) => Math.max(...withExpertSites(sites).map(({ width }) => width)));
}

/** The number of norms that read the residual stream, not counting the final norm before the head. */
export function normCount(decoder: Decoder): number {
  return sitesProducedBy("norm", sitesByBlock(decoder).flat()).length;
}

/** Estimates the peak bytes of activations in one block's forward pass over so many `tokens`. */
export function passBytes(decoder: Decoder, tokens: number): number {
  const { hidden } = decoder;
  // Experts hold an output for each one that a token is routed to.
  const temporaryFloats = maxOverBlocks(decoder, (sites) => {
    const expertFloats = 2 * hidden * (expertsIn(sites)?.experts.active ?? 0);
    const mixerFloats = sumOf(mixersIn(sites), (mixer) => mixerKind(mixer.kind).temporaryFloats?.(mixer) ?? 0);
    return Math.max(expertFloats, mixerFloats);
  });
  const carriedColumns = streamWidth(decoder) - hidden;
  const floatsPerToken = 4 * widestSite(decoder) + 6 * hidden + 3 * carriedColumns + temporaryFloats;
  return 4 * tokens * floatsPerToken;
}

/**
 * Estimates the bytes that one of several concurrent forward passes needs. Besides its activations, it is charged half
 * of a block's f32 weights, because the passes may be in two blocks at once.
 */
export function concurrentPassBytes(decoder: Decoder, tokens: number): number {
  return passBytes(decoder, tokens) + 2 * blockWeights(decoder);
}

function maxOverBlocks(decoder: Decoder, count: (sites: readonly Site[]) => number): number {
  return Math.max(...sitesByBlock(decoder).map(count));
}
