import { firstNonFinite, type NdArray } from "../base/array.ts";
import { nonFiniteError } from "../base/errors.ts";
import { TensorAverages } from "../kernels/averages.ts";
import type { Backend } from "../kernels/backend.ts";
import type { Graph, Operand } from "../kernels/graph.ts";
import type { Tensor } from "../kernels/tensor.ts";
import { evaluate } from "../kernels/transfer.ts";

/** The sum of squares of `x`, which is not finite if `x` has a NaN, an infinity, or a value whose square overflows. */
export function energyOf(graph: Graph, x: Operand): Operand {
  return graph.reduce("sum", graph.reduce("sum", graph.mul(x, x)), 0);
}

/**
 * Stops a stage at the first activations that are not finite. On the CPU they are checked at once. On a GPU, where
 * each read-back is slow, they are summed, and `check` reads the sums back once.
 */
export class Overflows implements Disposable {
  readonly #backend: Backend;
  readonly #sums: TensorAverages;

  constructor(backend: Backend) {
    this.#backend = backend;
    this.#sums = new TensorAverages(backend);
  }

  /** Watches small tensors, such as the `energyOf` activations. Every call must have the same labels. */
  async watch(tensorsByLabel: Readonly<Record<string, Tensor>>): Promise<void> {
    if (this.#backend.capabilities.slowReadBacks) return await this.#sums.add(tensorsByLabel);
    for (const [label, tensor] of Object.entries(tensorsByLabel)) checkFinite(label, await this.#backend.view(tensor));
  }

  /** Computes the energy of some activations, and watches that. */
  async watchActivations(label: string, tensor: Tensor): Promise<void> {
    using energy = await evaluate(this.#backend, (graph) => energyOf(graph, tensor));
    await this.watch({ [label]: energy });
  }

  /** Throws if anything watched was not finite. Call it before using or storing what was made from the activations. */
  async check(): Promise<void> {
    for (const [label, mean] of Object.entries((await this.#sums.settle()).means())) checkFinite(label, mean);
  }

  [Symbol.dispose](): void {
    this.#sums[Symbol.dispose]();
  }
}

function checkFinite(label: string, { data }: NdArray): void {
  if (firstNonFinite(data) >= 0) throw nonFiniteError(label);
}
