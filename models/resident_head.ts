import type { NdArray } from "../base/array.ts";
import type { Backend } from "../kernels/backend.ts";
import { bundle, type Tensor } from "../kernels/tensor.ts";
import { evaluate } from "../kernels/transfer.ts";
import type { Decoder, Model } from "./decoder.ts";
import { finalNorm, type HeadPiece, headPieces, logitsByPiece, pieceLogits } from "./head.ts";
import { hadamardInt8Of } from "./int8.ts";

/**
 * The LM head for decoding. Its weight stays on the device if it fits into `maxBytes`, and else is read at every step.
 */
export class ResidentHead implements Disposable {
  /** The bytes that it keeps on the device, which are 0 if the weight does not fit. */
  readonly bytes: number;
  readonly #backend: Backend;
  readonly #model: Model;
  readonly #int8: boolean;
  readonly #pieces: HeadPiece[] = [];

  /** With `int8`, the logits are approximate, and a quarter of the bytes stay on the device. */
  constructor(backend: Backend, model: Model, maxBytes: number, { int8 = false } = {}) {
    const bytes = residentHeadBytes(model.decoder, int8);
    this.#int8 = int8;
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
    using temporaries = new DisposableStack();
    const hidden = temporaries.use(await finalNorm(backend, model, stream));
    if (this.bytes > 0) return await this.#residentLogits(hidden);

    const parts: Tensor[] = [];
    for await (const piece of headPieces(backend, model)) {
      // The logits must not depend on whether the head fits.
      const rounded = this.#int8 ? await this.#copyOf(piece) : undefined;
      using _ = rounded?.weights;
      parts.push(temporaries.use(await evaluate(backend, (graph) => pieceLogits(graph, hidden, rounded ?? piece))));
    }
    return await evaluate(backend, (graph) => graph.concat(parts, 1));
  }

  [Symbol.dispose](): void {
    for (const { weights } of this.#pieces.splice(0)) weights[Symbol.dispose]();
  }

  /** Multiplies by all pieces in one graph, so that a GPU quantizes `hidden` only once. The first call loads them. */
  async #residentLogits(hidden: Tensor): Promise<Tensor> {
    const backend = this.#backend;
    const pieces = this.#pieces;
    if (pieces.length === 0) {
      for await (const piece of headPieces(backend, this.#model)) pieces.push(await this.#copyOf(piece));
    }
    return await evaluate(backend, (graph) => graph.concat(logitsByPiece(graph, hidden, pieces), 1));
  }

  /** Copies a piece, which `headPieces` frees when it yields the next, and rounds its weight if the head is in int8. */
  async #copyOf(piece: HeadPiece): Promise<HeadPiece> {
    const backend = this.#backend;
    const { weight, bias } = piece.weights;
    const weights = bundle<string>(
      this.#int8 ? await hadamardInt8Of(backend, weight) : { weight: await evaluate(backend, () => weight) },
    );
    if (bias) weights.bias = await evaluate(backend, () => bias);
    return { ...piece, weights };
  }
}

/** The bytes of a head that stays on the device. In int8, each row also has a scale. */
export function residentHeadBytes({ vocabulary, hidden }: Decoder, int8: boolean): number {
  return vocabulary * (int8 ? hidden + 4 : 4 * hidden);
}
