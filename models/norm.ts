import { underPrefix } from "../base/records.ts";
import type { Graph, Operand } from "../kernels/graph.ts";
import type { Block, BlockWeights } from "./block.ts";
import type { Decoder } from "./decoder.ts";

/** Applies the model's kind of norm, RMSNorm or LayerNorm, without any gain or bias. */
export function bareNorm(graph: Graph, decoder: Decoder, x: Operand): Operand {
  return graph.norm(x, decoder.epsilon, decoder.norm === "layer");
}

/** Applies a norm's gain and bias. Either may be absent, as when it has been folded into the next layers. */
export function withGain(graph: Graph, x: Operand, { gain, bias }: BlockWeights): Operand {
  if (gain) x = graph.mul(x, gain);
  return bias ? graph.add(x, bias) : x;
}

/** Applies the block's norm of this `name`, with its gain and bias. */
export function namedNorm(graph: Graph, { decoder, weights }: Block, name: string, x: Operand): Operand {
  return withGain(graph, bareNorm(graph, decoder, x), underPrefix(`${name}.`, weights));
}
