import type { NdArray } from "../../../base/array.ts";
import { Random } from "../../../base/random.ts";
import { withPrefix } from "../../../base/records.ts";
import type { Backend } from "../../../kernels/backend.ts";
import { addToDiagonal, diagonalOn } from "../../../kernels/matrices.ts";
import type { Tensor } from "../../../kernels/tensor.ts";
import { evaluate } from "../../../kernels/transfer.ts";
import { type Block, stackedWeightWithGain } from "../../../models/block.ts";
import { sitesOf } from "../../../models/decoder.ts";
import { cachedKeys, KEY_CENTRE } from "../../../models/mixers/attention.ts";
import { type Attention, attentionIn, perTokenSites, type Site } from "../../../models/sites.ts";
import { fitHeads, sumByKvHead } from "./heads.ts";
import { lowRankBalance } from "./low_rank.ts";
import { fitOutputs, fitStreamOutputs } from "./outputs.ts";
import type { BlockStatistics } from "./statistics.ts";
import { streamSensitivities } from "./stream_sensitivities.ts";
import { headGrams, scaleRowsBySensitivity } from "./weight_grams.ts";

/**
 * This share of the median variance is added to the covariance's diagonal, because a channel that is quiet in the
 * calibration text may not be quiet in other text.
 */
const SHRINKAGE = 0.5;

/**
 * Computes a block's balance for `--balance online`, given each site's rank. It returns these arrays:
 *
 * - `PLACE.forward` and `PLACE.dual` are each head's T and T⁻ᵀ, for `key`, `value` and the input of o.
 * - `PLACE.mean` is the mean to subtract, at those places and at every other site.
 * - `key.centre` is the keys' mean before RoPE, if the model has RoPE.
 * - The arrays of a `SiteBalance` are under the name of each site but the input of o.
 * - `outputs.LINEAR` is the scale of a layer's outputs, where that pays.
 *
 * With `weighsStream`, the rows of o and its like count by their `streamSensitivities`.
 */
export async function fitOnline(
  backend: Backend,
  block: Block,
  statistics: BlockStatistics,
  ranks: Record<string, number>,
  weighsStream: boolean,
): Promise<Record<string, NdArray>> {
  const sites = sitesOf(block.decoder, block.layer);
  const lowRankSites = perTokenSites(sites);
  const oSite = attentionIn(sites);
  const arrays: Record<string, NdArray> = {};

  const sensitivitiesBySite: Record<string, NdArray | undefined> = {};
  for (const site of sites) {
    const onStream = weighsStream ? await streamSensitivities(backend, block, site) : undefined;
    if (onStream) Object.assign(arrays, await fitStreamOutputs(backend, block, site, onStream));
    sensitivitiesBySite[site.name] = onStream ?? statistics.rowSensitivities(site.name);
  }
  if (oSite) {
    Object.assign(arrays, await fitAttention(backend, block, oSite, statistics, sensitivitiesBySite[oSite.name]));
  }

  const places = lowRankSites.map(({ name }) => name);
  if (oSite) places.push("key", "value", oSite.name);
  for (const place of places) {
    const mean = statistics.mean(place);
    arrays[`${place}.mean`] = canCentre(place, oSite?.producer) ? mean : { ...mean, data: mean.data.map(() => 0) };
  }
  const keyCentre = block.weights[KEY_CENTRE] as Tensor | undefined;
  if (keyCentre) arrays["key.centre"] = await backend.download(keyCentre);

  for (const site of lowRankSites) {
    const sensitivities = sensitivitiesBySite[site.name];
    Object.assign(arrays, await fitSite(backend, block, site, statistics, ranks[site.name], sensitivities));
  }
  return arrays;
}

/**
 * Whether a place's mean may be subtracted. A sink's score does not move with those of the keys, and its weight is
 * missing from the average of the values, so either mean would change the result of attention with sinks.
 */
function canCentre(place: string, attention?: Attention): boolean {
  return !attention?.hasSinks || (place !== "key" && place !== "value");
}

/** Computes the diagonal and low-rank term of a site, and the balance of the outputs of the layers that read it. */
async function fitSite(
  backend: Backend,
  block: Block,
  site: Site,
  statistics: BlockStatistics,
  rank: number,
  rowSensitivities?: NdArray,
): Promise<Record<string, NdArray>> {
  using sensitivities = rowSensitivities && backend.upload(rowSensitivities);
  using weight = await evaluate(
    backend,
    (graph) => scaleRowsBySensitivity(graph, stackedWeightWithGain(graph, block, site), sensitivities),
  );
  using covariance = await statistics.takeCovariance(site.name);
  const variances = await diagonalOn(backend, covariance);
  const medianVariance = variances.sort((a, b) => a - b)[Math.floor(site.width / 2)];
  await addToDiagonal(backend, covariance, Array(covariance.shape[0]).fill(SHRINKAGE * medianVariance));
  const balance = await lowRankBalance(backend, covariance, weight, rank, new Random(0, `balance ${site.name}`));
  const arrays = withPrefix(`${site.name}.`, { ...balance });
  if (!statistics.tuning.weighsRows) return arrays;
  return { ...arrays, ...await fitOutputs(backend, block, statistics, site, balance.scale) };
}

/** Balances each head of the keys against the queries, and of the values and o's input against the weight of o. */
async function fitAttention(
  backend: Backend,
  block: Block,
  oSite: Site<Attention>,
  statistics: BlockStatistics,
  rowSensitivities?: NdArray,
): Promise<Record<string, NdArray>> {
  const oGrams = await headGrams(backend, block, oSite, rowSensitivities);
  const gramsByPlace = {
    key: sumByKvHead(statistics.headMoments("query"), cachedKeys(oSite.producer)),
    value: sumByKvHead(oGrams, oSite.producer),
    [oSite.name]: oGrams,
  };
  const arrays: Record<string, NdArray> = {};
  for (const [place, grams] of Object.entries(gramsByPlace)) {
    const moments = canCentre(place, oSite.producer)
      ? statistics.headCovariances(place)
      : statistics.headMoments(place);
    const balance = fitHeads(moments, grams, statistics.tuning);
    Object.assign(arrays, withPrefix(`${place}.`, balance));
  }
  return arrays;
}
