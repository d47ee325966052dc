/**
 * The balance of a layer's outputs. Row i of a weight has the energy wᵢ, and its errors matter by its sensitivity fᵢ.
 * With a quantization scale for each row, rounding therefore costs Σ wᵢfᵢ. If the rows are multiplied by (fᵢ/wᵢ)^¼ and
 * go through a Hadamard transform in groups of n, a group costs only (Σ √(wᵢfᵢ))² / n.
 */
import { diagonalOf, type NdArray, range, spans, sumOf } from "../../../base/array.ts";
import type { Backend } from "../../../kernels/backend.ts";
import { compute } from "../../../kernels/transfer.ts";
import { type Block, stackedWeightWithGain } from "../../../models/block.ts";
import { ropeOf, sitesOf } from "../../../models/decoder.ts";
import { hadamardBlockSize } from "../../../models/int8.ts";
import { attentionIn, type Site } from "../../../models/sites.ts";
import { diagonalBalance } from "./closed_forms.ts";
import { averageRopePairs } from "./heads.ts";
import type { BlockStatistics } from "./statistics.ts";

/** A layer must save this share of its cost, or the two extra passes over its outputs at inference do not pay. */
const MIN_SAVING = 0.07;
/**
 * This share of the mean sensitivity is added to each row's, because a row that does not matter on the calibration text
 * may matter on other text.
 */
const SENSITIVITY_FLOOR = 0.05;

/**
 * Returns the row scales `outputs.LINEAR` for those layers of `site` that gain enough by them. `inputScale` is the
 * diagonal of the site's own balance, by which the columns of the weights will be divided.
 */
export async function fitOutputs(
  backend: Backend,
  block: Block,
  statistics: BlockStatistics,
  site: Site,
  inputScale: NdArray,
): Promise<Record<string, NdArray>> {
  const feedsAttention = site.feeds === "attention";
  const ofAttention = feedsAttention ? await queryAndKeySensitivities(backend, block, statistics) : {};
  const ofMlp = statistics.rowSensitivities(site.name)?.data;
  if (!ofMlp && !feedsAttention) return {};
  const energies = await rowEnergies(backend, block, site, inputScale);

  const arrays: Record<string, NdArray> = {};
  // The rows of the site's layers are stacked in `energies` and in `ofMlp`.
  let start = 0;
  for (const { name, outputs } of site.linears) {
    const end = start + outputs;
    const sensitivities = ofMlp ? [...ofMlp.subarray(start, end)] : ofAttention[name];
    if (sensitivities) {
      const rowScales = outputBalance(energies.slice(start, end), sensitivities);
      if (rowScales) arrays[`outputs.${name}`] = { data: rowScales, shape: [outputs] };
    }
    start = end;
  }
  return arrays;
}

/** Does what `fitOutputs` does for the layer that ends a branch, given its `streamSensitivities`. */
export async function fitStreamOutputs(
  backend: Backend,
  block: Block,
  site: Site,
  sensitivities: NdArray,
): Promise<Record<string, NdArray>> {
  const [{ name, outputs }] = site.linears;
  const rowScales = outputBalance(await rowEnergies(backend, block, site), [...sensitivities.data]);
  return rowScales ? { [`outputs.${name}`]: { data: rowScales, shape: [outputs] } } : {};
}

/** The sum of squares of each row of the layers that read a site, with their columns divided by any `inputScale`. */
async function rowEnergies(backend: Backend, block: Block, site: Site, inputScale?: NdArray): Promise<number[]> {
  const { sums } = await compute(backend, (graph, put) => {
    const stacked = stackedWeightWithGain(graph, block, site);
    const weight = inputScale ? graph.div(stacked, put(inputScale)) : stacked;
    return { sums: graph.reduce("sum", graph.mul(weight, weight)) };
  });
  return [...sums.data];
}

/** Gives the best scale for each row, or undefined if scaling the rows would save too little. */
export function outputBalance(energies: readonly number[], sensitivities: readonly number[]): Float32Array | undefined {
  const floor = SENSITIVITY_FLOOR * sumOf(sensitivities, (value) => value) / sensitivities.length;
  const floored = sensitivities.map((value) => value + floor);
  const rowCosts = energies.map((energy, row) => energy * floored[row]);
  const groupSize = hadamardBlockSize(energies.length);
  const groups = spans(energies.length, groupSize);
  const plainCost = sumOf(rowCosts, (cost) => cost);
  const balancedCost = sumOf(groups, (group) => sumOf(rowCosts.slice(...group), Math.sqrt) ** 2 / groupSize);
  const savesEnough = balancedCost < (1 - MIN_SAVING) * plainCost;
  if (!savesEnough) return undefined;
  const scales = groups.flatMap((group) => [...diagonalBalance(energies.slice(...group), floored.slice(...group))]);
  return Float32Array.from(scales);
}

/**
 * Gives the sensitivities of the rows of q and k, by the layers' names. An error in a query matters by the keys'
 * variance in that channel, and an error in a key matters by the mean square of the queries that attend to it.
 */
async function queryAndKeySensitivities(
  backend: Backend,
  { decoder, layer, weights }: Block,
  statistics: BlockStatistics,
): Promise<Record<string, number[]>> {
  const attention = attentionIn(sitesOf(decoder, layer))!.producer;
  // The statistics of latent attention cover only the channels with RoPE.
  if (attention.latent) return {};
  const { heads, kvHeads, headSize } = attention;
  const groupSize = heads / kvHeads;

  const keyMeans = statistics.mean("cached").data;
  const keyMeanSquares = statistics.meanSquares("cached");
  const ofQueryHead = (head: number): number[] =>
    range(headSize).map((channel) => {
      const i = Math.floor(head / groupSize) * headSize + channel;
      return Math.max(keyMeanSquares[i] - keyMeans[i] ** 2, 0);
    });
  const queryMeanSquares = statistics.headMoments("query").map(diagonalOf);
  const ofKeyHead = (kvHead: number): number[] => {
    const queryHeads = queryMeanSquares.slice(kvHead * groupSize, (kvHead + 1) * groupSize);
    return range(headSize).map((channel) => sumOf(queryHeads, (meanSquares) => meanSquares[channel]));
  };

  /** Carries the heads' sensitivities back to the layer's rows, through RoPE and through the gain of any norm. */
  const beforeRopeAndNorm = async (byHead: number[][], norm: string): Promise<number[]> => {
    const gain = weights[`${norm}.gain`];
    const gains = gain ? (await compute(backend, () => ({ gain }))).gain.data : [1];
    const beforeRope = byHead.flatMap((head) => averageRopePairs(head, ropeOf(decoder, attention)));
    return beforeRope.map((sensitivity, row) => sensitivity * gains[row % gains.length] ** 2);
  };

  // A layer is left out if it also computes an output gate or the values, whose sensitivities are of another kind.
  const sensitivities: Record<string, number[]> = {};
  if (!attention.gated) {
    sensitivities[attention.query] = await beforeRopeAndNorm(range(heads).map(ofQueryHead), attention.queryNorm);
  }
  if (attention.key !== attention.value) {
    sensitivities[attention.key] = await beforeRopeAndNorm(range(kvHeads).map(ofKeyHead), attention.keyNorm);
  }
  return sensitivities;
}
