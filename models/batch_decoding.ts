import { type NdArray, range } from "../base/array.ts";
import type { Backend } from "../kernels/backend.ts";
import { BatchCache } from "./batch_cache.ts";
import type { BlockWeights } from "./block.ts";
import type { Model } from "./decoder.ts";
import { embed, loadPositions } from "./network.ts";
import type { ResidentHead } from "./resident_head.ts";

/** What many batches decode with. */
export interface DecodingWeights {
  readonly head: ResidentHead;
  /** Lends a block's weights until the loan is disposed. */
  block(layer: number): Promise<{ readonly weights: BlockWeights } & Disposable>;
}

/** Many sequences that grow together to `length` tokens, so that each weight is read once for a token of all of them. */
export class BatchDecoding implements Disposable {
  readonly #backend: Backend;
  readonly #model: Model;
  readonly #weights: DecodingWeights;
  readonly #length: number;
  readonly #caches: BatchCache[];
  #place = 0;

  constructor(backend: Backend, model: Model, weights: DecodingWeights, length: number) {
    this.#backend = backend;
    this.#model = model;
    this.#weights = weights;
    this.#length = length;
    this.#caches = range(model.decoder.layers).map(() => new BatchCache(backend));
  }

  /** Appends a token to each sequence, and returns the logits `[sequences, vocabulary]` of those that follow. */
  async feed(tokens: readonly number[]): Promise<NdArray> {
    const [backend, model, { decoder }] = [this.#backend, this.#model, this.#model];
    const places = tokens.map(() => this.#place);
    using positions = loadPositions(backend, decoder, this.#length, places);
    let stream = await embed(backend, model, tokens, places);
    for (const [layer, cache] of this.#caches.entries()) {
      using before = stream;
      using loan = await this.#weights.block(layer);
      stream = await cache.run({ decoder, layer, weights: loan.weights, scheme: {}, positions }, before);
    }
    using last = stream;
    this.#place++;
    return await this.#weights.head.logits(last);
  }

  [Symbol.dispose](): void {
    for (const cache of this.#caches) cache[Symbol.dispose]();
  }
}
