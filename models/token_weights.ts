/** How much the error at each calibration token counts, in the statistics of the balance and of refit. */
import type { NdArray } from "../base/array.ts";
import type { Graph, Operand } from "../kernels/graph.ts";
import type { Site } from "./sites.ts";

/** The constants that make some tokens count more than others. */
export interface TokenWeighting {
  /**
   * Where keys and values are made, a window's first token counts for this many times all of its tokens together. It is
   * the attention sink: every later token attends to it, and so feels an error in its key or value.
   */
  readonly firstTokenWeight: number;
  /** A token that occurs n times counts by n to the power of minus this, since repeats say little about other texts. */
  readonly frequencyExponent: number;
  /**
   * Whether an error in a branch's output counts against the `shorterStream`. One branch writes the attention sink's
   * massive activation and another takes it away again, each through a few weights that must be rounded with care.
   */
  readonly byShorterStream?: boolean;
}

/**
 * The weight of each token's error at a site, as shares `[tokens, 1]` that sum to 1. `feeds` says where the site's
 * outputs go, `marks` are the window's `tokenMarks`, and `stream` is the residual stream at the site, or its length.
 */
export function tokenWeights(
  graph: Graph,
  feeds: Site["feeds"] | "query",
  marks: Operand,
  stream: Operand,
): Operand {
  const firstTokenBoost = graph.slice(marks, 1, 0, 1);
  const rarity = graph.slice(marks, 1, 1, 2);
  let weights = rarity;
  if (feeds === "stream") {
    // What is added to the stream is next read through a norm, so its error counts less where the stream is long.
    weights = graph.div(rarity, graph.add(squaredLengths(graph, stream), 1e-20));
  } else if (feeds === "attention") {
    weights = graph.add(firstTokenBoost, rarity);
  }
  return graph.div(weights, graph.reduce("sum", weights, 0));
}

/** For each token, the length `[tokens, 1]` of the stream before a branch or after it, whichever is less. */
export function shorterStream(graph: Graph, before: Operand, after: Operand): Operand {
  return graph.unary("sqrt", graph.binary("min", squaredLengths(graph, before), squaredLengths(graph, after)));
}

/** The harmonic mean `[1, 1]` of the tokens' squared lengths, which a few massive activations hardly move. */
export function usualSquaredLength(graph: Graph, stream: Operand): Operand {
  const inverses = graph.div(1, graph.add(squaredLengths(graph, stream), 1e-20));
  return graph.div(stream.shape[0], graph.reduce("sum", inverses, 0));
}

/**
 * Does what `tokenWeights` does for a window of first tokens, given the stream `before` and `after` the site, and the
 * `usualSquaredLength` of the text's. The shares sum to less than 1 where the stream is longer than that. So an error
 * that is added to the stream hardly counts from the branch that writes the massive activation to the one that removes it.
 */
export function firstTokenWeights(
  graph: Graph,
  feeds: Site["feeds"],
  { before, after, usual }: Record<"before" | "after" | "usual", Operand>,
): Operand {
  const longer = graph.binary("max", squaredLengths(graph, before), squaredLengths(graph, after));
  const relative = graph.div(usual, graph.binary("max", longer, usual));
  const weights = feeds === "stream" ? relative : graph.binary("max", relative, 1);
  return graph.div(weights, before.shape[0]);
}

function squaredLengths(graph: Graph, stream: Operand): Operand {
  return graph.reduce("sum", graph.mul(stream, stream));
}

/**
 * Counts the token ids `[windows, length]` of a text, and returns a function that gives a window's marks `[length, 2]`.
 * The first column is the first token's extra weight, and the second each token's rarity, scaled to a mean of about 1.
 */
export function tokenMarks(
  { data: ids, shape: [, length] }: NdArray<Int32Array>,
  { firstTokenWeight, frequencyExponent }: TokenWeighting,
): (window: number) => NdArray {
  const counts = new Map<number, number>();
  for (const id of ids) counts.set(id, (counts.get(id) ?? 0) + 1);
  const rarityById = new Map([...counts].map(([id, count]) => [id, count ** -frequencyExponent]));
  return (window) => {
    const rarities = Array.from(ids.subarray(window * length, (window + 1) * length), (id) => rarityById.get(id)!);
    const mean = rarities.reduce((sum, value) => sum + value) / length;
    const data = new Float32Array(2 * length);
    data[0] = firstTokenWeight * length;
    data[1] = 1;
    for (let t = 1; t < length; t++) data[2 * t + 1] = rarities[t] / mean;
    return { data, shape: [length, 2] };
  };
}
