import { underPrefix } from "../base/records.ts";
import type { Graph, Operand } from "../kernels/graph.ts";
import type { Block, BlockWeights } from "./block.ts";
import type { Decoder } from "./decoder.ts";

/** The model's kind of norm, without gain or bias. */
export function bareNorm(graph: Graph, decoder: Decoder, x: Operand): Operand {
  return graph.norm(x, decoder.epsilon, decoder.norm === "layer");
}

/** Applies a norm's gain and bias, which a folded model no longer has. */
export function withGain(graph: Graph, x: Operand, { gain, bias }: BlockWeights): Operand {
  if (gain) x = graph.mul(x, gain);
  return bias ? graph.add(x, bias) : x;
}

/** One of a block's norms, with its gain. */
export function namedNorm(graph: Graph, { decoder, weights }: Block, name: string, x: Operand): Operand {
  return withGain(graph, bareNorm(graph, decoder, x), underPrefix(`${name}.`, weights));
}
