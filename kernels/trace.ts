import { Graph, type Node, type Operand } from "./graph.ts";
import type { Tensor } from "./tensor.ts";

/** A finished graph, cut down to what its outputs need. */
export interface Trace<Name extends string = string> {
  /** In order of execution. */
  readonly nodes: readonly Node[];
  /** The tensor behind each input node of `nodes`, in that order. */
  readonly inputs: ReadonlyMap<Node, Tensor>;
  /** An output may be an input, and two outputs may be one node. */
  readonly outputs: ReadonlyMap<Name, Node>;
  /** Equal for two traces only if they have the same nodes, ids and shapes: the key of a compiled program. */
  readonly signature: string;
}

/** Calls `build` on an empty graph and drops the nodes that no output depends on. */
export function trace<Name extends string>(build: (graph: Graph) => Record<Name, Operand>): Trace<Name> {
  const graph = new Graph();
  const results = Object.entries<Operand>(build(graph));
  const outputs = new Map(results.map(([name, operand]) => [name as Name, graph.node(operand)]));
  const needed = new Set(outputs.values());
  for (const node of graph.nodes.toReversed()) {
    if (needed.has(node)) node.operands.forEach((operand) => needed.add(operand));
  }
  const nodes = graph.nodes.filter((node) => needed.has(node));
  const inputs = new Map<Node, Tensor>();
  for (const [tensor, node] of graph.inputs) {
    if (needed.has(node)) inputs.set(node, tensor);
  }
  return {
    nodes,
    inputs,
    outputs,
    // Only a back end that compiles whole graphs asks for this.
    get signature(): string {
      return JSON.stringify([
        nodes.map((node) => [node.id, node.operation, node.operands.map(({ id }) => id), node.shape, node.dtype]),
        [...outputs.values()].map(({ id }) => id),
      ]);
    },
  };
}
