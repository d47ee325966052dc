import { firstNonFinite, type NdArray } from "../base/array.ts";
import { nonFinite } from "../base/errors.ts";
import { TensorAverages } from "../kernels/averages.ts";
import type { Backend } from "../kernels/backend.ts";
import type { Graph, Operand } from "../kernels/graph.ts";
import type { Tensor } from "../kernels/tensor.ts";
import { evaluate } from "../kernels/transfer.ts";

/** The sum of squares of `x`, which is not finite at a NaN, an infinity, or values so large that their squares are. */
export function energyOf(graph: Graph, x: Operand): Operand {
  return graph.reduce("sum", graph.reduce("sum", graph.mul(x, x)), 0);
}

/**
 * Stops a stage at the first activations that are not finite. The host looks at once. A device sums what it is shown, to
 * be read back once by `check`.
 */
export class Overflows implements Disposable {
  readonly #backend: Backend;
  readonly #sums: TensorAverages;

  constructor(backend: Backend) {
    this.#backend = backend;
    this.#sums = new TensorAverages(backend);
  }

  /** Takes small tensors, such as the `energyOf` activations, by the labels of those. Every call has the same labels. */
  async watch(witnesses: Readonly<Record<string, Tensor>>): Promise<void> {
    if (this.#backend.capabilities.slowReadBacks) return await this.#sums.add(witnesses);
    for (const [label, tensor] of Object.entries(witnesses)) checkFinite(label, await this.#backend.view(tensor));
  }

  /** `watch` for activations whose graph did not compute their energy. */
  async watchActivations(label: string, tensor: Tensor): Promise<void> {
    using energy = await evaluate(this.#backend, (graph) => energyOf(graph, tensor));
    await this.watch({ [label]: energy });
  }

  /** Must come before anything that was made from the activations is used or stored. */
  async check(): Promise<void> {
    for (const [label, mean] of Object.entries((await this.#sums.settle()).means())) checkFinite(label, mean);
  }

  [Symbol.dispose](): void {
    this.#sums[Symbol.dispose]();
  }
}

function checkFinite(label: string, { data }: NdArray): void {
  if (firstNonFinite(data) >= 0) throw nonFinite(label);
}
