/** Broadcasting, its inverse and padding, made of a graph's ordinary operations. */
import type { Graph, Node, Operand } from "./graph.ts";

/** The vector 0, 1, …, length − 1, like `arange`. A graph's only constants are scalars, so it is built by doubling. */
export function counting(graph: Graph, length: number): Node {
  let numbers = graph.reshape(graph.node(0), [1]);
  while (numbers.shape[0] < length) numbers = graph.concat([numbers, graph.add(numbers, numbers.shape[0])], 0);
  return graph.slice(numbers, 0, 0, length);
}

/** `x`, whose `axis` has length 1, repeated `length` times along it. */
export function repeated(graph: Graph, x: Node, axis: number, length: number): Node {
  const shape = x.shape.map((_, i) => (i === axis ? length : 1));
  return graph.add(x, graph.reshape(graph.mul(counting(graph, length), 0), shape));
}

/** `x` placed at `start` of an `axis` of `length`, with zeros around it. */
export function padded(graph: Graph, x: Node, axis: number, start: number, length: number): Node {
  const zeros = (count: number): Node[] =>
    count > 0 ? [repeated(graph, graph.mul(graph.slice(x, axis, 0, 1), 0), axis, count)] : [];
  const parts = [...zeros(start), x, ...zeros(length - start - x.shape[axis])];
  return parts.length > 1 ? graph.concat(parts, axis) : x;
}

/** `x` summed over the axes along which `shape` was broadcast to it. */
export function summedTo(graph: Graph, x: Node, shape: readonly number[]): Node {
  const rank = x.shape.length;
  for (let axis = 0; axis < rank; axis++) {
    if (x.shape[axis] > (shape.at(axis - rank) ?? 1)) x = graph.reduce("sum", x, axis);
  }
  return shape.length === rank ? x : graph.reshape(x, shape);
}

/** The mean along the last axis, which stays with length 1. */
export function meanOf(graph: Graph, x: Operand): Node {
  return graph.div(graph.reduce("sum", x), x.shape.at(-1)!);
}

/** The sum of all of a matrix's elements, as `[1, 1]`. */
export function totalOf(graph: Graph, matrix: Operand): Node {
  return graph.reduce("sum", graph.reduce("sum", matrix), 0);
}
