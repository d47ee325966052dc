import { diagonalOf, type Matrix, type NdArray, range, rowsOf, stackRows, toF64 } from "../../../base/array.ts";
import { Random } from "../../../base/random.ts";
import { underPrefix, withPrefix } from "../../../base/records.ts";
import type { Backend } from "../../../kernels/backend.ts";
import type { Graph, Operand } from "../../../kernels/graph.ts";
import { addScaled } from "../../../kernels/linalg/mod.ts";
import { addToDiagonal, diagonalOn } from "../../../kernels/matrices.ts";
import type { Tensor } from "../../../kernels/tensor.ts";
import { compute, evaluate } from "../../../kernels/transfer.ts";
import { type Block, KEY_CENTRE, readingWeight, stackedWeight } from "../../../models/block.ts";
import { ropeOf, sitesOf } from "../../../models/decoder.ts";
import { type Attention, attentionIn, madeBy, type Site, wideSites } from "../../../models/sites.ts";
import type { BalanceTuning } from "../../tuning.ts";
import { diagonalBalance, headBalance, withinPairs } from "./closed_forms.ts";
import { evenOrder, groupedBalance } from "./groups.ts";
import { columnEnergies, lowRankBalance } from "./low_rank.ts";
import { fitOutputs } from "./outputs.ts";
import type { BlockStatistics } from "./statistics.ts";

/** Added to each variance, as a share of their median: what is quiet in the calibration text may not be in others. */
const SHRINKAGE = 0.5;
/** For the same reason, every row counts by at least this share of the mean. */
const LEAST_EFFECT = 0.1;

/**
 * The arrays of `--balance folded`: `SITE.scale` for each product and, for attention, `key.scale` `[kvHeads, size]`,
 * `value.forward` and `value.dual`. With `norms`, also `SITE.scale` for each norm that one site has to itself. A
 * `grouped` tuning adds `SITE.order` for each product whose diagonal folds.
 */
export async function fitFolded(
  backend: Backend,
  block: Block,
  statistics: BlockStatistics,
  norms = false,
): Promise<Record<string, NdArray>> {
  const { decoder, layer, weights } = block;
  const arrays = norms ? await fitNorms(backend, block, statistics) : {};
  for (const site of madeBy("product", sitesOf(decoder, layer))) {
    using weight = await evaluate(backend, (graph) => readingWeight(graph, block, site));
    const [squares, energies] = [statistics.squares(site.name), await columnEnergies(backend, weight)];
    arrays[`${site.name}.scale`] = diagonalAt(site, statistics, squares, energies);
    if (!statistics.tuning.grouped || !site.folds) continue;
    const order = evenOrder(squares.map((square, i) => square * energies[i]));
    arrays[`${site.name}.order`] = { data: Float32Array.from(order), shape: [site.width] };
  }
  const site = attentionIn(sitesOf(decoder, layer));
  if (!site) return arrays;
  const attention = site.producer;
  const moments = [statistics.headMoments("key", false), byKvHead(statistics.headMoments("query", false), attention)];
  const [keys, queries] = moments.map((heads) => {
    // The gains of norms on q and k are shared by all heads, and only they can take the diagonal.
    const shared = `${attention.keyNorm}.gain` in weights ? [heads.reduce((a, b) => addScaled(a, b, 1))] : heads;
    return shared.map((moment) => withinPairs(diagonalOf(moment), ropeOf(decoder, attention)));
  });
  const grams = byKvHead(await readingGrams(backend, block, site), attention);
  return {
    ...arrays,
    "key.scale": stackRows(keys.map((key, head) => diagonalBalance(key, queries[head])), attention.headSize),
    ...fitHeads("value", statistics.headMoments("value", false), grams, statistics.tuning),
  };
}

/** Each diagonal follows its norm's gain and bias. */
async function fitNorms(backend: Backend, block: Block, statistics: BlockStatistics): Promise<Record<string, NdArray>> {
  const arrays: Record<string, NdArray> = {};
  const sites = madeBy("norm", sitesOf(block.decoder, block.layer));
  for (const [norm, [site, other]] of Map.groupBy(sites, ({ producer }) => producer.name)) {
    const { gain, bias } = underPrefix(`${norm}.`, block.weights);
    if (other || !gain || site.experts) continue;
    using effects = uploadEffects(backend, statistics, site);
    const { squares, energies } = await compute(backend, (graph, put) => {
      const weight = weighRows(graph, stackedWeight(graph, block, site), effects);
      const gained = graph.mul(
        graph.mul(gain, gain),
        put({ data: statistics.squares(site.name), shape: [site.width] }),
      );
      const shift = bias &&
        graph.mul(bias, graph.add(bias, graph.mul(graph.mul(gain, put(statistics.mean(site.name))), 2)));
      return {
        squares: shift ? graph.add(gained, shift) : gained,
        energies: graph.reduce("sum", graph.mul(weight, weight), 0),
      };
    });
    arrays[`${site.name}.scale`] = diagonalAt(site, statistics, squares.data, energies.data);
  }
  return arrays;
}

function diagonalAt(
  { name, width }: Site,
  statistics: BlockStatistics,
  squares: ArrayLike<number>,
  energies: ArrayLike<number>,
): NdArray {
  const scale = statistics.tuning.grouped
    ? groupedBalance(statistics.fourths(name), energies)
    : diagonalBalance(squares, energies);
  return { data: new Float32Array(scale), shape: [width] };
}

/**
 * The arrays of `--balance online`: each place's `mean`, a `SiteBalance` or a `forward` and `dual` for each head,
 * `key.centre` if the block has one, and what `fitOutputs` finds.
 */
export async function fitOnline(
  backend: Backend,
  block: Block,
  statistics: BlockStatistics,
  ranks: Record<string, number>,
): Promise<Record<string, NdArray>> {
  const sites = sitesOf(block.decoder, block.layer);
  const [wide, attended] = [wideSites(sites), attentionIn(sites)];
  const arrays = attended ? await fitAttention(backend, block, attended, statistics) : {};
  for (const place of [...wide.map(({ name }) => name), ...(attended ? ["key", "value", attended.name] : [])]) {
    arrays[`${place}.mean`] = statistics.mean(place);
  }
  const centre = block.weights[KEY_CENTRE] as Tensor | undefined;
  if (centre) arrays["key.centre"] = await backend.download(centre);
  for (const site of wide) {
    const { name } = site;
    using effects = uploadEffects(backend, statistics, site);
    using weight = await evaluate(backend, (graph) => weighRows(graph, readingWeight(graph, block, site), effects));
    using covariance = await statistics.takeCovariance(name);
    const median = (await diagonalOn(backend, covariance)).sort((a, b) => a - b)[site.width >> 1];
    await addToDiagonal(backend, covariance, SHRINKAGE * median);
    const found = await lowRankBalance(backend, covariance, weight, ranks[name], new Random(0, `balance ${name}`));
    Object.assign(arrays, withPrefix(`${name}.`, { ...found }));
    if (statistics.tuning.weighsRows) {
      Object.assign(arrays, await fitOutputs(backend, block, statistics, site, found.scale));
    }
  }
  return arrays;
}

function uploadEffects(backend: Backend, statistics: BlockStatistics, { name }: Site): Tensor | undefined {
  const effects = statistics.effects(name);
  return effects && backend.upload(effects);
}

/** A weight whose WᵀW counts each row by its effect, plus `LEAST_EFFECT` of their mean. */
function weighRows(graph: Graph, weight: Operand, effects?: Operand): Operand {
  if (!effects) return weight;
  const mean = graph.add(graph.div(graph.reduce("sum", effects, 0), effects.shape[0]), 1e-30);
  return graph.mul(weight, graph.unary("sqrt", graph.add(graph.div(effects, mean), LEAST_EFFECT)));
}

/** The online balance of each head of the keys, of the values and of attention's output. */
async function fitAttention(
  backend: Backend,
  block: Block,
  site: Site<Attention>,
  statistics: BlockStatistics,
): Promise<Record<string, NdArray>> {
  const grams = await readingGrams(backend, block, site);
  const queries = byKvHead(statistics.headMoments("query", false), site.producer);
  const against = { key: queries, value: byKvHead(grams, site.producer), [site.name]: grams };
  return Object.assign(
    {},
    ...Object.entries(against).map(([place, grams]) =>
      fitHeads(place, statistics.headMoments(place, true), grams, statistics.tuning)
    ),
  );
}

/** `PLACE.forward` and `PLACE.dual`, `[heads, size, size]`. */
function fitHeads(
  place: string,
  moments: Matrix[],
  grams: Matrix[],
  { headPower }: BalanceTuning,
): Record<string, NdArray> {
  const balances = moments.map((moment, head) => headBalance(moment, grams[head], headPower));
  const stack = (side: "forward" | "dual"): NdArray => ({
    data: stackRows(balances.map((balance) => balance[side].data), moments[0].data.length).data,
    shape: [moments.length, ...moments[0].shape],
  });
  return withPrefix(`${place}.`, { forward: stack("forward"), dual: stack("dual") });
}

/** WᵀW of the columns that read each query head. */
async function readingGrams(backend: Backend, block: Block, site: Site<Attention>): Promise<Matrix[]> {
  const { heads, headSize } = site.producer;
  const { grams } = await compute(backend, (graph) => {
    const byHead = graph.transpose(graph.reshape(readingWeight(graph, block, site), [-1, heads, headSize]), [1, 0, 2]);
    return { grams: graph.matmul(byHead, byHead, { transposeA: true }) };
  });
  return range(heads).map((head) => ({ data: toF64(rowsOf(grams, head, head + 1)).data, shape: [headSize, headSize] }));
}

/** Sums the query heads' matrices over those that share a KV head. */
function byKvHead(matrices: Matrix[], { heads, kvHeads }: Attention): Matrix[] {
  const group = heads / kvHeads;
  return range(kvHeads).map((head) =>
    matrices.slice(head * group, (head + 1) * group).reduce((a, b) => addScaled(a, b, 1))
  );
}
