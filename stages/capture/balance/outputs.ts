/** The balance of a layer's outputs: row i, with the energy wᵢ, has errors that count by its effect fᵢ. */
import { diagonalOf, type NdArray, range, spans, sumOf } from "../../../base/array.ts";
import type { Backend } from "../../../kernels/backend.ts";
import { compute } from "../../../kernels/transfer.ts";
import { type Block, readingWeight } from "../../../models/block.ts";
import { ropeOf, sitesOf } from "../../../models/decoder.ts";
import { hadamardBlockSize } from "../../../models/int8.ts";
import { attentionIn, type Site } from "../../../models/sites.ts";
import { diagonalBalance, withinPairs } from "./closed_forms.ts";
import type { BlockStatistics } from "./statistics.ts";

/** A layer that would gain less than this share of its loss is not worth two more passes over its outputs. */
const LEAST_GAIN = 0.07;
/** What is flat in the calibration text may not be in others, so every row counts by this share of the mean more. */
const LEAST_EFFECT = 0.05;

/** `outputs.LINEAR`, the diagonal of each layer of `site` that gains by one. `scale` is the diagonal of its input. */
export async function fitOutputs(
  backend: Backend,
  block: Block,
  statistics: BlockStatistics,
  site: Site,
  scale: NdArray,
): Promise<Record<string, NdArray>> {
  const known = site.feeds === "attention" ? await attentionEffects(backend, block, statistics) : {};
  const stacked = statistics.effects(site.name)?.data;
  if (!stacked && site.feeds !== "attention") return {};
  const { energies } = await compute(backend, (graph, put) => {
    const weight = graph.div(readingWeight(graph, block, site), put(scale));
    return { energies: graph.reduce("sum", graph.mul(weight, weight)) };
  });
  const arrays: Record<string, NdArray> = {};
  let end = 0;
  for (const { name, outputs } of site.linears) {
    const rows = [end, end += outputs] as const;
    const effects = stacked ? [...stacked.subarray(...rows)] : known[name];
    const data = effects && outputBalance([...energies.data.subarray(...rows)], effects);
    if (data) arrays[`outputs.${name}`] = { data, shape: [outputs] };
  }
  return arrays;
}

/**
 * With a scale for each row, rounding costs Σ wᵢfᵢ. Balanced and mixed, a run of n rows costs (Σ √(wᵢfᵢ))² / n. This is that
 * diagonal, if it gains enough.
 */
export function outputBalance(energies: readonly number[], given: readonly number[]): Float32Array | undefined {
  const least = LEAST_EFFECT * sumOf(given, (effect) => effect) / given.length;
  const effects = given.map((effect) => effect + least);
  const [costs, size] = [energies.map((energy, i) => energy * effects[i]), hadamardBlockSize(energies.length)];
  const runs = spans(energies.length, size);
  const mixed = sumOf(runs, (run) => sumOf(costs.slice(...run), Math.sqrt) ** 2 / size);
  if (!(mixed < (1 - LEAST_GAIN) * sumOf(costs, (cost) => cost))) return undefined;
  return Float32Array.from(runs.flatMap((run) => [...diagonalBalance(energies.slice(...run), effects.slice(...run))]));
}

/** An error in a query counts by the keys' variance in that channel, and one in a key by the queries' mean square. */
async function attentionEffects(
  backend: Backend,
  { decoder, layer, weights }: Block,
  statistics: BlockStatistics,
): Promise<Record<string, number[]>> {
  const { producer: attention } = attentionIn(sitesOf(decoder, layer))!;
  const { heads, kvHeads, headSize, query, key, value, queryNorm, keyNorm, gated } = attention;
  const [group, mean, squares] = [heads / kvHeads, statistics.mean("cached").data, statistics.squares("cached")];
  const queries = statistics.headMoments("query", false).map(diagonalOf);
  const throughNorm = async (
    norm: string,
    count: number,
    at: (head: number, i: number) => number,
  ): Promise<number[]> => {
    const gain = weights[`${norm}.gain`];
    const gains = gain ? (await compute(backend, () => ({ gain }))).gain.data : [1];
    return range(count).flatMap((head) =>
      withinPairs(range(headSize).map((i) => at(head, i)), ropeOf(decoder, attention))
    )
      .map((effect, i) => effect * gains[i % gains.length] ** 2);
  };
  const variance = (i: number): number => Math.max(squares[i] - mean[i] ** 2, 0);
  // A gate or the values in the same layer have effects of another kind.
  return {
    ...(!gated &&
      { [query]: await throughNorm(queryNorm, heads, (head, i) => variance(Math.floor(head / group) * headSize + i)) }),
    ...(key !== value &&
      {
        [key]: await throughNorm(
          keyNorm,
          kvHeads,
          (head, i) => sumOf(range(group), (own) => queries[head * group + own][i]),
        ),
      }),
  };
}
