/** Runs a graph that has a `Graph.call`, which no back end can compile. */
import { mapValues } from "../base/records.ts";
import type { Backend } from "./backend.ts";
import type { Node, Operand } from "./graph.ts";
import type { Tensor, Tensors } from "./tensor.ts";
import type { Trace } from "./trace.ts";

/** Whether a trace needs `runAroundCalls`. */
export function hasCalls({ nodes }: Trace): boolean {
  return nodes.some(({ operation }) => operation.kind === "call");
}

/** `Backend.run` by one graph for all that comes before each call, and one for the rest. */
export async function runAroundCalls<Name extends string>(
  backend: Backend,
  { nodes, inputs, outputs }: Trace<Name>,
): Promise<Tensors<Name>> {
  using held = new DisposableStack();
  const known = new Map<Node, Tensor>(inputs);
  const runUpTo = <Key extends string>(end: number, wanted: Iterable<readonly [Key, Node]>): Promise<Tensors<Key>> =>
    backend.run((graph) => {
      const copies = new Map<Node, Operand>(known);
      for (const node of nodes.slice(0, end).filter((node) => !known.has(node))) {
        copies.set(node, graph.repeat(node, node.operands.map((operand) => copies.get(operand)!)));
      }
      return mapValues(Object.fromEntries(wanted), (node) => copies.get(node)!) as Record<Key, Operand>;
    });

  for (const [index, node] of nodes.entries()) {
    if (node.operation.kind !== "call") continue;
    const later = new Set([...nodes.slice(index).flatMap(({ operands }) => operands), ...outputs.values()]);
    const due = nodes.slice(0, index).filter((x) => later.has(x) && !known.has(x) && x.operation.kind !== "scalar");
    if (due.length > 0) {
      const results = held.use(await runUpTo(index, due.map((x) => [`${x.id}`, x] as const)));
      for (const x of due) known.set(x, results[`${x.id}`]);
    }
    known.set(node, held.use(await node.operation.routine(node.operands.map((operand) => known.get(operand)!))));
  }
  return await runUpTo(nodes.length, outputs);
}
