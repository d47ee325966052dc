import type { Backend } from "../kernels/backend.ts";
import { bundle, type Tensor, type Tensors } from "../kernels/tensor.ts";
import type { Block, RecurrentState } from "./block.ts";
import { BlockPass } from "./forward.ts";

/** Decodes with a block that has no attention, and keeps the `Memory` of its delta net if it has one. */
export class Recurrence implements Disposable {
  readonly #backend: Backend;
  #memory: Tensors<keyof RecurrentState> | undefined;

  constructor(backend: Backend) {
    this.#backend = backend;
  }

  /** The stream after `block` for the tokens that follow those seen so far. */
  async run(block: Block, stream: Tensor): Promise<Tensor> {
    const { next, inputs, state } = await this.#backend.run<string>((graph) => {
      const pass = new BlockPass(graph, { ...block, memory: this.#memory });
      return { next: pass.run(stream), ...pass.seen.memory };
    });
    this[Symbol.dispose]();
    this.#memory = state && bundle({ inputs, state });
    return next;
  }

  /** Forgets every token. */
  [Symbol.dispose](): void {
    this.#memory?.[Symbol.dispose]();
    this.#memory = undefined;
  }
}
