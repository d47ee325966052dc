import type { NdArray } from "../base/array.ts";
import type { Graph, Operand } from "../kernels/graph.ts";
import type { Site } from "./sites.ts";

/** What sets some tokens above others. */
export interface TokenWeighting {
  /** What a window's first token counts for where keys and values are made, against all its tokens together. */
  readonly sink: number;
  /** A word that the text has n times counts by n to the minus this: its repeats say little about other texts. */
  readonly rarity: number;
}

/**
 * How much each token's error matters where it `feeds`, as shares `[tokens, 1]` that sum to 1. `marks` are the window's
 * `tokenMarks`, and `stream` is the residual stream there.
 *
 * Every later token attends to the first, so an error in its key or value is felt by all of them. What is added to the
 * stream is read through a norm, so its errors count less where the stream is long.
 */
export function tokenWeights(
  graph: Graph,
  feeds: Site["feeds"] | "query",
  marks: Operand,
  stream: Operand,
): Operand {
  const [boost, rarity] = [0, 1].map((column) => graph.slice(marks, 1, column, column + 1));
  const weights = feeds === "stream"
    ? graph.div(rarity, graph.add(graph.reduce("sum", graph.mul(stream, stream)), 1e-20))
    : feeds === "attention"
    ? graph.add(boost, rarity)
    : rarity;
  return graph.div(weights, graph.reduce("sum", weights, 0));
}

/** The marks `[tokens, 2]` of each window of `tokens`: its first token's boost, and each token's rarity at a mean of 1. */
export function tokenMarks(
  { data: ids, shape: [, length] }: NdArray<Int32Array>,
  { sink, rarity }: TokenWeighting,
): (window: number) => NdArray {
  const counts = new Map<number, number>();
  for (const id of ids) counts.set(id, (counts.get(id) ?? 0) + 1);
  const rarities = new Map([...counts].map(([id, count]) => [id, count ** -rarity]));
  return (window) => {
    const own = Array.from(ids.subarray(window * length, (window + 1) * length), (id) => rarities.get(id)!);
    const mean = own.reduce((sum, value) => sum + value) / length;
    const data = new Float32Array(2 * length);
    data.set([sink * length, 1]);
    for (let t = 1; t < length; t++) data[2 * t + 1] = own[t] / mean;
    return { data, shape: [length, 2] };
  };
}
