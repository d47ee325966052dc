import { type NdArray, range } from "../base/array.ts";
import type { Backend } from "../kernels/backend.ts";
import type { Tensor } from "../kernels/tensor.ts";
import { BatchCache } from "./batch_cache.ts";
import type { BlockWeights } from "./block.ts";
import type { Model } from "./decoder.ts";
import { embed } from "./embedding.ts";
import { loadPositions } from "./positions.ts";
import type { ResidentHead } from "./resident_head.ts";

/** The source of the weights for decoding, which many batches can share. */
export interface DecodingWeights {
  readonly head: ResidentHead;
  /** Returns a block's weights. They stay valid until the result is disposed. */
  block(layer: number): Promise<{ readonly weights: BlockWeights } & Disposable>;
}

/**
 * Decodes a batch of sequences in step, up to `length` tokens each. A weight is read once per step for the whole batch.
 */
export class BatchDecoding implements Disposable {
  readonly #backend: Backend;
  readonly #model: Model;
  readonly #weights: DecodingWeights;
  readonly #length: number;
  readonly #caches: BatchCache[];
  #position = 0;

  constructor(backend: Backend, model: Model, weights: DecodingWeights, length: number) {
    this.#backend = backend;
    this.#model = model;
    this.#weights = weights;
    this.#length = length;
    this.#caches = range(model.decoder.layers).map(() => new BatchCache(backend));
  }

  /** Appends one token to each sequence, and returns the logits `[sequences, vocabulary]` of the next tokens. */
  async feed(tokens: readonly number[]): Promise<NdArray> {
    using logits = await this.feedOnDevice(tokens);
    return await this.#backend.download(logits);
  }

  /** Like `feed`, but leaves the logits on the device. */
  async feedOnDevice(tokens: readonly number[]): Promise<Tensor> {
    const backend = this.#backend;
    const { decoder } = this.#model;
    const positionIds = tokens.map(() => this.#position);
    using positions = loadPositions(backend, decoder, this.#length, positionIds);
    let stream = await embed(backend, this.#model, tokens, positionIds);
    for (const [layer, cache] of this.#caches.entries()) {
      using input = stream;
      using block = await this.#weights.block(layer);
      stream = await cache.run({ decoder, layer, weights: block.weights, scheme: {}, positions }, input);
    }
    using output = stream;
    this.#position++;
    return await this.#weights.head.logitsOnDevice(output);
  }

  [Symbol.dispose](): void {
    for (const cache of this.#caches) cache[Symbol.dispose]();
  }
}
