import { mapValues } from "../../base/records.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import type { Tensor } from "../../kernels/tensor.ts";

/**
 * Named tensors that are updated once for each window and stay on the device in between, such as sums of gradients. A
 * graph cannot change a tensor in place, so it returns the new values, which then replace the old ones:
 *
 *     sums.replace(await backend.run((graph) => sums.plus(graph, { loss: lossOfWindow(graph) })));
 */
export class Accumulator implements Disposable {
  /** The current values. It is empty before the first `replace`. */
  tensors: Record<string, Tensor> = {};

  /** Adds each of `terms` to the tensor of its name in a graph, and returns the sums. A new name starts from zero. */
  plus(graph: Graph, terms: Record<string, Operand>): Record<string, Operand> {
    return mapValues<string, Operand, Operand>(
      terms,
      (term, name) => (name in this.tensors ? graph.add(this.tensors[name], term) : term),
    );
  }

  /** Frees the current tensors, and takes ownership of the new ones. */
  replace(tensors: Record<string, Tensor>): void {
    this[Symbol.dispose]();
    this.tensors = { ...tensors };
  }

  [Symbol.dispose](): void {
    for (const tensor of Object.values(this.tensors)) tensor[Symbol.dispose]();
  }
}
