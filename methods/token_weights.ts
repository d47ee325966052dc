import type { Graph, Operand } from "../kernels/graph.ts";
import type { Place } from "../models/forward.ts";

/**
 * What a window's first token counts for where keys and values are made, as a share of the whole window. A Hessian
 * needs less of it than a balance, since rounding can avoid one direction almost for free.
 */
const SINK_SHARE = { balance: 0.4, hessian: 0.03 };

/**
 * How much each token's error at a place matters, as shares `[tokens, 1]` that sum to 1. `first` is 1 at the first
 * token and 0 elsewhere, and `stream` is the residual stream there.
 *
 * Every later token attends to the first, so an error in its key or value is felt by all of them. What o and down write
 * is read through a norm, so their errors count less where the stream is long.
 */
export function tokenWeights(
  graph: Graph,
  place: Place | "value",
  first: Operand,
  stream: Operand,
  use: keyof typeof SINK_SHARE = "balance",
): Operand {
  const boost = place === "mlp" || place === "query" ? 0 : SINK_SHARE[use] * first.shape[0];
  const weights = place === "o" || place === "down"
    ? graph.div(1, graph.add(graph.reduce("sum", graph.mul(stream, stream)), 1e-20))
    : graph.add(graph.mul(first, boost), 1);
  return graph.div(weights, graph.reduce("sum", weights, 0));
}

/** The `first` of `tokenWeights`. */
export function firstToken(tokens: number): { data: Float32Array; shape: number[] } {
  return { data: new Float32Array(tokens).fill(1, 0, 1), shape: [tokens, 1] };
}
