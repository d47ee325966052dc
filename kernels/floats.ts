/** Rounding to small float types, as operations of a graph. */
import type { Graph, Operand } from "./graph.ts";
import type { FloatFormat } from "./levels.ts";

/** Rounds `x` to the nearest values of a float format. Values beyond its range saturate. */
export function toFloat(graph: Graph, x: Operand, format: FloatFormat): Operand {
  const inRange = clamped(graph, x, -format.largest, format.largest);
  const normalStep = graph.mul(graph.unary("binade", inRange), 2 ** -format.mantissa);
  // Subnormal numbers are evenly spaced, by the smallest of them.
  const step = graph.binary("max", normalStep, format.least);
  return graph.mul(graph.unary("round", graph.div(inRange, step)), step);
}

/** Clamps `x` to the range from `low` to `high`. */
export function clamped(graph: Graph, x: Operand, low: number, high: number): Operand {
  return graph.binary("min", graph.binary("max", x, low), high);
}

/** The largest magnitude in each group of `size` consecutive elements, `[groups, 1]`. */
export function peaksOf(graph: Graph, x: Operand, size: number): Operand {
  return graph.reduce("max", graph.unary("abs", graph.reshape(x, [-1, size])));
}

/** The largest magnitude in a matrix, `[1, 1]`. */
export function peakOf(graph: Graph, matrix: Operand): Operand {
  return graph.reduce("max", peaksOf(graph, matrix, matrix.shape[1]), 0);
}
