import { diagonalOf, type Matrix, type NdArray, stackRows } from "../../../base/array.ts";
import { underPrefix, withPrefix } from "../../../base/records.ts";
import type { Backend } from "../../../kernels/backend.ts";
import { compute, evaluate } from "../../../kernels/transfer.ts";
import { type Block, stackedWeight, stackedWeightWithGain } from "../../../models/block.ts";
import { ropeOf, sitesOf } from "../../../models/decoder.ts";
import { type Attention, attentionIn, isNormOutput, type Site, sitesProducedBy } from "../../../models/sites.ts";
import { diagonalBalance } from "./closed_forms.ts";
import { evenOrder, groupedBalance, outlierBalance } from "./groups.ts";
import { averageRopePairs, fitHeads, sumByKvHead, sumMatrices } from "./heads.ts";
import type { BlockStatistics } from "./statistics.ts";
import { columnEnergies, headGrams, scaleRowsBySensitivity } from "./weight_grams.ts";

/**
 * Computes a block's balance for `--balance folded`, and returns it as these arrays:
 *
 * - `SITE.scale` is the diagonal at each of the `mixerOutputs` and, with `scalesNorms`, at a norm or a latent.
 * - `SITE.order` is a new order of down's input channels, under a `grouped` tuning.
 * - `key.scale` `[kvHeads, headSize]` is the diagonal of the keys. It has one row if all heads must share it.
 *   Latent attention has none.
 * - `value.forward` and `value.dual` are the full matrices T and T⁻ᵀ for each head of the values.
 */
export async function fitFolded(
  backend: Backend,
  block: Block,
  statistics: BlockStatistics,
  scalesNorms: boolean,
): Promise<Record<string, NdArray>> {
  const sites = sitesOf(block.decoder, block.layer);
  const arrays = scalesNorms ? await fitNormDiagonals(backend, block, statistics) : {};

  const latentSites = scalesNorms ? sitesProducedBy("latent", sites) : [];
  for (const site of [...latentSites, ...mixerOutputs(sites)]) {
    using weight = await evaluate(backend, (graph) => stackedWeightWithGain(graph, block, site));
    const meanSquares = statistics.meanSquares(site.name);
    const energies = await columnEnergies(backend, weight);
    arrays[`${site.name}.scale`] = fitDiagonal(site, statistics, meanSquares, energies);
    if (statistics.tuning.grouped && site.folds && site.producer.kind === "product") {
      const costs = meanSquares.map((meanSquare, channel) => meanSquare * energies[channel]);
      arrays[`${site.name}.order`] = { data: Float32Array.from(evenOrder(costs)), shape: [site.width] };
    }
  }

  const oSite = attentionIn(sites);
  if (oSite) {
    if (!oSite.producer.latent) arrays["key.scale"] = fitKeyDiagonal(block, oSite.producer, statistics);
    const grams = sumByKvHead(await headGrams(backend, block, oSite), oSite.producer);
    Object.assign(arrays, withPrefix("value.", fitHeads(statistics.headMoments("value"), grams, statistics.tuning)));
  }
  return arrays;
}

/** The inputs of the down layers, and the outputs of the other mixers that can absorb a diagonal. */
function mixerOutputs(sites: readonly Site[]): Site[] {
  return sites.filter((site) =>
    site.producer.kind === "product" || (!isNormOutput(site) && site.folds?.transform === "diagonal")
  );
}

/** Balances the keys against the queries, which play the part of the weight for them. */
function fitKeyDiagonal(block: Block, attention: Attention, statistics: BlockStatistics): NdArray {
  const rope = ropeOf(block.decoder, attention);
  // If q and k have norms, only the norms' gains can absorb the diagonal, and all heads share those gains.
  const headsShareDiagonal = `${attention.keyNorm}.gain` in block.weights;
  const meanSquaresOf = (headMoments: Matrix[]): number[][] => {
    const moments = headsShareDiagonal ? [sumMatrices(headMoments)] : headMoments;
    return moments.map((moment) => averageRopePairs(diagonalOf(moment), rope));
  };
  const keys = meanSquaresOf(statistics.headMoments("key"));
  const queries = meanSquaresOf(sumByKvHead(statistics.headMoments("query"), attention));
  return stackRows(keys.map((key, head) => diagonalBalance(key, queries[head])), attention.headSize);
}

/**
 * Computes `SITE.scale` for the output of each norm, after its gain and bias, into which it will be folded. A norm is
 * left out if it has no gain, if two sites share it, or if it feeds experts.
 */
async function fitNormDiagonals(
  backend: Backend,
  block: Block,
  statistics: BlockStatistics,
): Promise<Record<string, NdArray>> {
  const arrays: Record<string, NdArray> = {};
  const normSites = sitesProducedBy("norm", sitesOf(block.decoder, block.layer));
  for (const [norm, sites] of Map.groupBy(normSites, ({ producer }) => producer.name)) {
    const [site] = sites;
    const { gain, bias } = underPrefix(`${norm}.`, block.weights);
    if (!gain || sites.length > 1 || site.experts) continue;
    using sensitivities = statistics.uploadRowSensitivities(site.name);
    const { meanSquares, energies } = await compute(backend, (graph, put) => {
      const weight = scaleRowsBySensitivity(graph, stackedWeight(graph, block, site), sensitivities);
      // The statistics are those of x before the gain g and the bias b, and E[(gx + b)²] = g² E[x²] + b (b + 2g E[x]).
      const squaredGain = graph.mul(gain, gain);
      let meanSquares = graph.mul(squaredGain, put({ data: statistics.meanSquares(site.name), shape: [site.width] }));
      if (bias) {
        const twiceMean = graph.mul(graph.mul(gain, put(statistics.mean(site.name))), 2);
        meanSquares = graph.add(meanSquares, graph.mul(bias, graph.add(bias, twiceMean)));
      }
      return { meanSquares, energies: graph.reduce("sum", graph.mul(weight, weight), 0) };
    });
    arrays[`${site.name}.scale`] = fitDiagonal(site, statistics, meanSquares.data, energies.data);
  }
  return arrays;
}

/** Computes a site's diagonal from the mean square of each channel and the energy of each column of the weight. */
function fitDiagonal(
  site: Site,
  statistics: BlockStatistics,
  meanSquares: ArrayLike<number>,
  energies: ArrayLike<number>,
): NdArray {
  const { grouped, medians } = statistics.tuning;
  let diagonal: Float64Array;
  if (medians !== undefined) diagonal = outlierBalance(meanSquares, energies, medians);
  else if (grouped) diagonal = groupedBalance(statistics.meanFourthPowers(site.name), energies);
  else diagonal = diagonalBalance(meanSquares, energies);
  return { data: new Float32Array(diagonal), shape: [site.width] };
}
