import type { Backend } from "../kernels/backend.ts";
import { bundle, type Tensor, type Tensors } from "../kernels/tensor.ts";
import type { Block } from "./block.ts";
import { BlockPass } from "./forward.ts";

/** Decodes with a block that has no attention. If the block has a recurrent mixer, this keeps its state between steps. */
export class Recurrence implements Disposable {
  readonly #backend: Backend;
  #state: Tensors | undefined;

  constructor(backend: Backend) {
    this.#backend = backend;
  }

  /** Runs `block` on the hidden states of the tokens that follow those seen so far. */
  async run(block: Block, stream: Tensor): Promise<Tensor> {
    const { next, ...state } = await this.#backend.run<string>((graph) => {
      const pass = new BlockPass(graph, { ...block, recurrentState: this.#state });
      const next = pass.run(stream);
      return { next, ...pass.seen.recurrentState };
    });
    this[Symbol.dispose]();
    this.#state = bundle(state);
    return next;
  }

  /** Frees the state. The next call of `run` then starts a new sequence. */
  [Symbol.dispose](): void {
    this.#state?.[Symbol.dispose]();
    this.#state = undefined;
  }
}
