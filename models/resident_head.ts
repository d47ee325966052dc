import type { NdArray } from "../base/array.ts";
import type { Backend } from "../kernels/backend.ts";
import type { Tensor } from "../kernels/tensor.ts";
import { evaluate } from "../kernels/transfer.ts";
import type { Model } from "./decoder.ts";
import { finalNorm, type HeadPiece, headPieces, pieceLogits } from "./head.ts";

/** A head that is asked at every step of decoding. It stays on the device if it fits, and is otherwise read each time. */
export class ResidentHead implements Disposable {
  /** How much of its room it takes. */
  readonly bytes: number;
  readonly #backend: Backend;
  readonly #model: Model;
  readonly #pieces: HeadPiece[] = [];

  constructor(backend: Backend, model: Model, room: number) {
    const bytes = 4 * model.decoder.vocabulary * model.decoder.hidden;
    this.bytes = bytes <= room ? bytes : 0;
    this.#backend = backend;
    this.#model = model;
  }

  /** The logits `[rows, vocabulary]` of the rows of the last block's stream, in one read-back. */
  async logits(stream: Tensor): Promise<NdArray> {
    const [backend, model] = [this.#backend, this.#model];
    if (this.bytes > 0 && this.#pieces.length === 0) {
      for await (const piece of headPieces(backend, model)) {
        this.#pieces.push({ ...piece, weights: await backend.run(() => ({ ...piece.weights })) });
      }
    }
    using hidden = await finalNorm(backend, model, stream);
    using held = new DisposableStack();
    const parts: Tensor[] = [];
    for await (const piece of this.bytes > 0 ? this.#pieces : headPieces(backend, model)) {
      parts.push(held.use(await evaluate(backend, (graph) => pieceLogits(graph, hidden, piece))));
    }
    return await backend.download(held.use(await evaluate(backend, (graph) => graph.concat(parts, 1))));
  }

  [Symbol.dispose](): void {
    for (const { weights } of this.#pieces.splice(0)) weights[Symbol.dispose]();
  }
}
