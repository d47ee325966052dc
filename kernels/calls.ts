/** Runs a graph that has a `Graph.call`, which no back end can compile. */
import { mapValues } from "../base/records.ts";
import type { Backend } from "./backend.ts";
import type { Node, Operand } from "./graph.ts";
import type { Tensor, Tensors } from "./tensor.ts";
import type { Trace } from "./trace.ts";

/** Whether a trace has a `Graph.call`, and so must be run by `runAroundCalls`. */
export function hasCalls({ nodes }: Trace): boolean {
  return nodes.some(({ operation }) => operation.kind === "call");
}

/** Runs a trace as several graphs: one for the nodes before each call, and one for the nodes after the last. */
export async function runAroundCalls<Name extends string>(
  backend: Backend,
  { nodes, inputs, outputs }: Trace<Name>,
): Promise<Tensors<Name>> {
  using intermediates = new DisposableStack();
  const computed = new Map<Node, Tensor>(inputs);

  /** Computes the `wanted` nodes, which all lie before the index `end`, from those that have been computed. */
  const runUpTo = <Key extends string>(end: number, wanted: Iterable<readonly [Key, Node]>): Promise<Tensors<Key>> =>
    backend.run((graph) => {
      const copies = new Map<Node, Operand>(computed);
      for (const node of nodes.slice(0, end).filter((node) => !computed.has(node))) {
        copies.set(node, graph.repeat(node, node.operands.map((operand) => copies.get(operand)!)));
      }
      return mapValues(Object.fromEntries(wanted), (node) => copies.get(node)!) as Record<Key, Operand>;
    });

  for (const [index, call] of nodes.entries()) {
    if (call.operation.kind !== "call") continue;
    const readLater = new Set([...nodes.slice(index).flatMap(({ operands }) => operands), ...outputs.values()]);
    const pending = nodes.slice(0, index)
      .filter((node) => readLater.has(node) && !computed.has(node) && node.operation.kind !== "scalar");
    if (pending.length > 0) {
      const results = intermediates.use(await runUpTo(index, pending.map((node) => [`${node.id}`, node] as const)));
      for (const node of pending) computed.set(node, results[`${node.id}`]);
    }
    const result = await call.operation.routine(call.operands.map((operand) => computed.get(operand)!));
    computed.set(call, intermediates.use(result));
  }
  return await runUpTo(nodes.length, outputs);
}
