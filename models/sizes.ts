/** Counts that follow from a decoder's description, for budgets and estimates. */
import { sumOf } from "../base/array.ts";
import { streamWidth } from "./carried.ts";
import { type Decoder, sitesByBlock } from "./decoder.ts";
import { expertBatch } from "./expert_pool.ts";
import { expertsIn, madeBy, type Site, weightsIn, withExpertSites } from "./sites.ts";

/** The number of weights in the linear layers of all blocks. */
export function linearWeights(decoder: Decoder): number {
  return sumOf(sitesByBlock(decoder), (sites) => weightsIn(sites));
}

/** Those of them that one token is multiplied by. */
export function activeWeights(decoder: Decoder): number {
  return sumOf(sitesByBlock(decoder), (sites) => weightsIn(sites, "active"));
}

/** The most weights that a block needs at a time, which includes one batch of its experts. */
export function blockWeights(decoder: Decoder): number {
  return most(decoder, (sites) => sumOf(sites, (site) => weightsIn([site], site.experts ? expertBatch(site) : 0)));
}

/** The most weights that a block's experts have in all. */
export function expertWeights(decoder: Decoder): number {
  return most(decoder, (sites) => weightsIn(sites) - weightsIn(sites, 0));
}

/** The width of the widest site, which has the largest Hessian. */
export function widestSite(decoder: Decoder): number {
  return most(decoder, (sites) => Math.max(...withExpertSites(sites).map(({ width }) => width)));
}

/** The number of norms that read the stream, without the last. */
export function normCount(decoder: Decoder): number {
  return madeBy("norm", sitesByBlock(decoder).flat()).length;
}

/** About how many bytes one block's pass over a window holds at a time, besides the weights. */
export function passBytes(decoder: Decoder, tokens: number): number {
  const { hidden } = decoder;
  // The outputs of each token's experts, or the many forms of a delta net's heads.
  const mixing = most(decoder, (sites) =>
    Math.max(
      2 * hidden * (expertsIn(sites)?.experts.active ?? 0),
      16 * sumOf(madeBy("delta", sites), ({ width }) => width),
    ));
  return 4 * tokens * (4 * widestSite(decoder) + 6 * hidden + 3 * (streamWidth(decoder) - hidden) + mixing);
}

/** What a task of `Streams.through` holds: its pass, and its share of a second block's weights. */
export function visitBytes(decoder: Decoder, tokens: number): number {
  return passBytes(decoder, tokens) + 2 * blockWeights(decoder);
}

function most(decoder: Decoder, count: (sites: readonly Site[]) => number): number {
  return Math.max(...sitesByBlock(decoder).map(count));
}
