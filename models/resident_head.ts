import type { NdArray } from "../base/array.ts";
import type { Backend } from "../kernels/backend.ts";
import type { Tensor } from "../kernels/tensor.ts";
import { evaluate } from "../kernels/transfer.ts";
import type { Model } from "./decoder.ts";
import { finalNorm, type HeadPiece, headPieces, pieceLogits } from "./head.ts";

/**
 * The LM head for decoding. Its weight stays on the device if it fits into `maxBytes`, and else is read at every step.
 */
export class ResidentHead implements Disposable {
  /** The bytes that it keeps on the device, which are 0 if the weight does not fit. */
  readonly bytes: number;
  readonly #backend: Backend;
  readonly #model: Model;
  readonly #pieces: HeadPiece[] = [];

  constructor(backend: Backend, model: Model, maxBytes: number) {
    const bytes = 4 * model.decoder.vocabulary * model.decoder.hidden;
    this.bytes = bytes <= maxBytes ? bytes : 0;
    this.#backend = backend;
    this.#model = model;
  }

  /** Takes the last block's output `[rows, hidden]`, and returns the logits `[rows, vocabulary]` in one download. */
  async logits(stream: Tensor): Promise<NdArray> {
    using logits = await this.logitsOnDevice(stream);
    return await this.#backend.download(logits);
  }

  /** Like `logits`, but leaves them on the device. */
  async logitsOnDevice(stream: Tensor): Promise<Tensor> {
    const backend = this.#backend;
    const model = this.#model;
    if (this.bytes > 0 && this.#pieces.length === 0) {
      for await (const piece of headPieces(backend, model)) {
        // `headPieces` frees each piece when it yields the next, so the head needs separate handles to these tensors.
        const weights = await backend.run(() => ({ ...piece.weights }));
        this.#pieces.push({ ...piece, weights });
      }
    }
    using hidden = await finalNorm(backend, model, stream);
    using temporaries = new DisposableStack();
    const parts: Tensor[] = [];
    for await (const piece of this.bytes > 0 ? this.#pieces : headPieces(backend, model)) {
      parts.push(temporaries.use(await evaluate(backend, (graph) => pieceLogits(graph, hidden, piece))));
    }
    return await evaluate(backend, (graph) => graph.concat(parts, 1));
  }

  [Symbol.dispose](): void {
    for (const { weights } of this.#pieces.splice(0)) weights[Symbol.dispose]();
  }
}
