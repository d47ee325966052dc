/** How the multiplications that the online balance may add are spent. */
import { sumOf } from "../../../base/array.ts";
import { type Decoder, sitesOf } from "../../../models/decoder.ts";
import { hadamardCore } from "../../../models/rotations/hadamard.ts";
import { madeBy, type Site, weightsIn, wideSites } from "../../../models/sites.ts";
import type { BalanceRecipe } from "../../recipe.ts";

/** The share of a block's multiplications that all transforms at inference may add. */
const BUDGET = 0.1;
/** A wide site's rank, by what it feeds, against that of an MLP's input. */
const RANK_SHARES = { attention: 1 / 3, delta: 1 / 3, product: 1, experts: 1, stream: 5 / 6 };

/** The rank of each wide site's low-rank term, given that of an MLP's input. By default, the most that the budget allows. */
export function ranksOf(decoder: Decoder, layer: number, balance: BalanceRecipe): Record<string, number> {
  const { maxRank, normRankShare, weighsRows } = balance.tuning;
  const rank = balance.rank === "largest" ? undefined : balance.rank;
  const sites = sitesOf(decoder, layer);
  const wide = wideSites(sites);
  const ofHeads = sumOf(
    madeBy("attention", sites),
    ({ producer: { heads, kvHeads, headSize } }) =>
      (2 * heads + kvHeads) * headSize ** 2 + (decoder.rope ? kvHeads * headSize * (headSize + 2) : 0),
  );
  // The diagonal, the squares of `--clip-tails`, and the Hadamard transform's core.
  const perChannel = (width: number): number =>
    1 + (balance.paysForTailClipping ? 1 : 0) + (hadamardCore(width).core?.shape[0] ?? 1);
  const readers = weighsRows ? madeBy("norm", wide).flatMap(({ linears }) => linears) : [];
  const fixed = ofHeads + sumOf(readers, ({ outputs }) => outputs) +
    sumOf(wide, ({ width }) => width * perChannel(width));
  const room = Math.max(0, BUDGET * weightsIn(sites, "active") - fixed);
  const perRank = (some: readonly Site[]): number =>
    sumOf(some, ({ width, feeds }) => width * (2 * RANK_SHARES[feeds]));
  const even = rank ?? Math.min(room / perRank(wide), maxRank);
  const capped = normRankShare && layer > 0 && layer < decoder.layers - 1;
  const ofNorms = rank ?? (capped ? Math.min(even, normRankShare * decoder.hidden) : even);
  const normed = perRank(madeBy("norm", wide));
  const ofOthers = ofNorms < even ? Math.min((room - ofNorms * normed) / (perRank(wide) - normed), maxRank) : even;
  return Object.fromEntries(wide.map(({ name, width, feeds, producer }) => {
    const chosen = producer.kind === "norm" ? ofNorms : ofOthers;
    return [name, Math.floor(Math.min(chosen * RANK_SHARES[feeds], width / 2))];
  }));
}
