/** Rounding to small float types, as operations of a graph. */
import type { Graph, Operand } from "./graph.ts";
import type { FloatFormat } from "./levels.ts";

/** The nearest numbers of a float type. What is too large becomes its largest. */
export function toFloat(graph: Graph, x: Operand, { mantissa, least, largest }: FloatFormat): Operand {
  const inside = clamped(graph, x, -largest, largest);
  const step = graph.binary("max", graph.mul(graph.unary("binade", inside), 2 ** -mantissa), least);
  return graph.mul(graph.unary("round", graph.div(inside, step)), step);
}

/** `x`, kept from `low` to `high`. */
export function clamped(graph: Graph, x: Operand, low: number, high: number): Operand {
  return graph.binary("min", graph.binary("max", x, low), high);
}

/** The largest magnitude in each vector of `size` neighbours, `[vectors, 1]`. */
export function peaksOf(graph: Graph, x: Operand, size: number): Operand {
  return graph.reduce("max", graph.unary("abs", graph.reshape(x, [-1, size])));
}

/** The largest magnitude in a matrix, `[1, 1]`. */
export function peakOf(graph: Graph, matrix: Operand): Operand {
  return graph.reduce("max", peaksOf(graph, matrix, matrix.shape[1]), 0);
}
