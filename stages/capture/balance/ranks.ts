/** Chooses the ranks of the online balance's low-rank terms, within a budget of multiplications for each token. */
import { sumOf } from "../../../base/array.ts";
import { type Decoder, sitesOf } from "../../../models/decoder.ts";
import { cachedKeys } from "../../../models/mixers/attention.ts";
import { mixerKind } from "../../../models/mixers/registry.ts";
import { hadamardCore } from "../../../models/rotations/hadamard.ts";
import { perTokenSites, type Site, sitesProducedBy, weightsIn } from "../../../models/sites.ts";
import type { BalanceRecipe } from "../../recipe.ts";
import { nextReaderOf } from "./stream_sensitivities.ts";

/**
 * All online transforms together may add this share to a block's multiplications. In a model with a hidden size under
 * about 300, the full matrices of the attention heads already cost more, and the ranks are then 0.
 */
const MULTIPLICATION_BUDGET = 0.1;

/**
 * A site's rank relative to the rank at the MLP's input, by what the site feeds. The input of a mixer of tokens, such
 * as attention, gets a third, and the input of down gets five sixths. These shares were found by trials.
 */
function rankShare(feeds: Site["feeds"]): number {
  if (feeds === "stream") return 5 / 6;
  return feeds !== "experts" && mixerKind(feeds).mixesTokens ? 1 / 3 : 1;
}

/** Gives the rank of each site of a block that has a low-rank term, by the site's name. */
export function ranksOf(decoder: Decoder, layer: number, balance: BalanceRecipe): Record<string, number> {
  const { afterNorms, elsewhere } = balance.rank === "largest"
    ? largestBaseRanks(decoder, layer, balance)
    : { afterNorms: balance.rank, elsewhere: balance.rank };
  const ranks: Record<string, number> = {};
  for (const { name, width, feeds, producer } of perTokenSites(sitesOf(decoder, layer))) {
    const baseRank = producer.kind === "norm" ? afterNorms : elsewhere;
    ranks[name] = Math.floor(Math.min(baseRank * rankShare(feeds), width / 2));
  }
  return ranks;
}

/** Gives the largest ranks within the budget, before `rankShare`, for the sites after a norm and for the others. */
function largestBaseRanks(
  decoder: Decoder,
  layer: number,
  balance: BalanceRecipe,
): { afterNorms: number; elsewhere: number } {
  const { maxRank, normRankShare } = balance.tuning;
  const sites = sitesOf(decoder, layer);
  const lowRankSites = perTokenSites(sites);
  const budget = Math.max(0, MULTIPLICATION_BUDGET * weightsIn(sites, "active") - fixedCost(decoder, sites, balance));
  const costOfAll = costPerBaseRank(lowRankSites);
  const evenRank = Math.min(budget / costOfAll, maxRank);

  // Between the first and the last block, a high rank after a norm only overfits the calibration text. It is therefore
  // capped there, and the input of down gets the rest of the budget.
  const isInnerBlock = layer > 0 && layer < decoder.layers - 1;
  const normCap = normRankShare && isInnerBlock ? normRankShare * decoder.hidden : Infinity;
  if (evenRank <= normCap) return { afterNorms: evenRank, elsewhere: evenRank };
  const costOfNorms = costPerBaseRank(sitesProducedBy("norm", lowRankSites));
  const remainingRank = (budget - normCap * costOfNorms) / (costOfAll - costOfNorms);
  return { afterNorms: normCap, elsewhere: Math.min(remainingRank, maxRank) };
}

/** Counts the multiplications that one more unit of base rank costs. A low-rank term reads and writes each channel. */
function costPerBaseRank(sites: readonly Site[]): number {
  return sumOf(sites, ({ width, feeds }) => width * (2 * rankShare(feeds)));
}

/** Counts the multiplications of a block's online transforms that do not depend on the ranks. */
function fixedCost(decoder: Decoder, sites: readonly Site[], balance: BalanceRecipe): number {
  const ofHeads = sumOf(sitesProducedBy("attention", sites), ({ producer }) => {
    const { heads, kvHeads, headSize } = cachedKeys(producer);
    // Each head of the queries, of o's input and of the keys is multiplied by a full matrix.
    const matrices = (heads + kvHeads) * headSize ** 2 + heads * producer.headSize ** 2;
    // With RoPE, the keys' mean is also rotated for each position, and multiplied by the keys' matrix.
    const keyMean = decoder.rope ? kvHeads * headSize * (headSize + 2) : 0;
    return matrices + keyMean;
  });

  const lowRankSites = perTokenSites(sites);
  const ofInputs = sumOf(lowRankSites, ({ width }) => {
    const diagonal = 1;
    const tailClipping = balance.paysForTailClipping ? 1 : 0;
    const hadamard = hadamardCore(width).core?.shape[0] ?? 1;
    return width * (diagonal + tailClipping + hadamard);
  });

  // A layer that reads a norm may have its outputs balanced, which costs one multiplication for each output.
  const normReaders = sitesProducedBy("norm", lowRankSites).flatMap(({ linears }) => linears);
  const ofOutputs = balance.tuning.weighsRows ? sumOf(normReaders, ({ outputs }) => outputs) : 0;
  // So may a layer whose output the next branch of the block reads.
  const writers = balance.weighsStream ? sites.filter((site) => nextReaderOf(site, sites)) : [];
  return ofHeads + ofOutputs + writers.length * decoder.hidden + ofInputs;
}
