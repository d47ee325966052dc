import { range, sumOf } from "../base/array.ts";
import type { Backend } from "../kernels/backend.ts";
import { bytesIn, type Tensors } from "../kernels/tensor.ts";
import { evaluate } from "../kernels/transfer.ts";
import { BlockCache } from "./cache.ts";
import { sitesByBlock } from "./decoder.ts";
import { embed } from "./embedding.ts";
import { loadBlock } from "./load_block.ts";
import type { Network } from "./network.ts";
import { loadPositions } from "./positions.ts";
import { ResidentHead } from "./resident_head.ts";
import { weightsIn } from "./sites.ts";

/**
 * Decodes one sequence with a KV cache. Up to `residentBytes` of weights stay on the device, and the others are read
 * again at each step.
 */
export class Decoding implements Disposable {
  readonly #backend: Backend;
  readonly #network: Network;
  readonly #tokens: number[] = [];
  readonly #caches: BlockCache[];
  readonly #residentBlocks = new Map<number, Tensors>();
  readonly #head: ResidentHead;
  readonly #resources = new DisposableStack();
  /** The bytes of experts that each block may keep on the device. */
  readonly #expertBytes: number;
  /** The part of the budget that no resident weight has taken yet. */
  #freeBytes: number;

  constructor(backend: Backend, network: Network, residentBytes: number) {
    const { decoder } = network.model;
    this.#backend = backend;
    this.#network = network;
    this.#caches = range(decoder.layers).map(() => this.#resources.use(new BlockCache(backend)));
    this.#head = this.#resources.use(new ResidentHead(backend, network.model, residentBytes));
    this.#freeBytes = residentBytes - this.#head.bytes;
    // Every token needs the weights outside the experts, so the experts get only the bytes that those leave.
    const nonExpertBytes = 4 * sumOf(sitesByBlock(decoder), (sites) => weightsIn(sites, 0));
    this.#expertBytes = Math.max(0, this.#freeBytes - nonExpertBytes) / decoder.layers;
  }

  /** Appends one or more tokens to the sequence, and returns the logits of the next token. */
  async feed(tokens: readonly number[]): Promise<Float32Array> {
    const backend = this.#backend;
    const { model, scheme } = this.#network;
    const { decoder } = model;
    let start = this.#tokens.length;
    for (const token of tokens) this.#tokens.push(token);
    const length = this.#tokens.length;
    // Past this length LongRoPE changes its frequencies for the whole sequence, so every cached key is computed again.
    const shortRopeLength = decoder.rope?.long?.after ?? Infinity;
    if (start <= shortRopeLength && shortRopeLength < length) {
      for (const cache of this.#caches) cache[Symbol.dispose]();
      start = 0;
    }
    const count = length - start;
    const positionIds = range(count).map((i) => start + i);
    using positions = loadPositions(backend, decoder, length, positionIds);
    let stream = await embed(backend, model, this.#tokens.slice(start), positionIds);
    for (const [layer, cache] of this.#caches.entries()) {
      using input = stream;
      using temporaries = new DisposableStack();
      const weights = this.#residentBlocks.get(layer) ?? await this.#loadBlock(layer, temporaries);
      stream = await cache.run({ decoder, layer, weights, scheme, positions }, input);
    }
    using output = stream;
    using lastRow = await evaluate(backend, (graph) => graph.slice(output, 0, count - 1, count));
    const logits = await this.#head.logits(lastRow);
    return logits.data;
  }

  [Symbol.dispose](): void {
    this.#resources.dispose();
  }

  /** Loads a block's weights. They stay on the device if they fit the budget, and else are freed with `temporaries`. */
  async #loadBlock(layer: number, temporaries: DisposableStack): Promise<Tensors> {
    const weights = await loadBlock(this.#backend, this.#network, layer, this.#expertBytes);
    const bytes = bytesIn(weights);
    if (bytes > this.#freeBytes) return temporaries.use(weights);
    this.#freeBytes -= bytes;
    this.#residentBlocks.set(layer, weights);
    return this.#resources.use(weights);
  }
}
