import { range, sumOf } from "../base/array.ts";
import type { Backend } from "../kernels/backend.ts";
import { bytesIn, type Tensors } from "../kernels/tensor.ts";
import { evaluate } from "../kernels/transfer.ts";
import { BlockCache } from "./cache.ts";
import { sitesByBlock } from "./decoder.ts";
import { embed, loadBlock, loadPositions, type Network } from "./network.ts";
import { ResidentHead } from "./resident_head.ts";
import { weightsIn } from "./sites.ts";

/** One sequence that grows token by token. Weights stay on the device up to a budget; the rest are read at each step. */
export class Decoding implements Disposable {
  readonly #backend: Backend;
  readonly #network: Network;
  readonly #tokens: number[] = [];
  readonly #caches: BlockCache[];
  readonly #blocks = new Map<number, Tensors>();
  readonly #head: ResidentHead;
  readonly #owned = new DisposableStack();
  /** What each block's experts may fill. */
  readonly #expertRoom: number;
  #room: number;

  constructor(backend: Backend, network: Network, residentBytes: number) {
    const { layers } = network.model.decoder;
    this.#backend = backend;
    this.#network = network;
    this.#caches = range(layers).map(() => this.#owned.use(new BlockCache(backend)));
    this.#head = this.#owned.use(new ResidentHead(backend, network.model, residentBytes));
    this.#room = residentBytes - this.#head.bytes;
    // Every token needs the other weights, so the experts get only what those leave.
    const others = 4 * sumOf(sitesByBlock(network.model.decoder), (sites) => weightsIn(sites, 0));
    this.#expertRoom = Math.max(0, this.#room - others) / layers;
  }

  /** Appends at least one token, and returns the logits of the one that follows. */
  async feed(tokens: readonly number[]): Promise<Float32Array> {
    const [backend, { model, model: { decoder }, scheme }] = [this.#backend, this.#network];
    let start = this.#tokens.length;
    for (const token of tokens) this.#tokens.push(token);
    const { length } = this.#tokens;
    // LongRoPE changes its frequencies here for the whole sequence, so all that is cached is out of date.
    const switchesAfter = decoder.rope?.long?.after ?? Infinity;
    if (start <= switchesAfter && switchesAfter < length) {
      this.#caches.forEach((cache) => cache[Symbol.dispose]());
      start = 0;
    }
    const places = range(length - start).map((i) => start + i);
    using positions = loadPositions(backend, decoder, length, places);
    let stream = await embed(backend, model, this.#tokens.slice(start), places);
    for (const [layer, cache] of this.#caches.entries()) {
      using before = stream;
      const weights = this.#blocks.get(layer) ?? await loadBlock(backend, this.#network, layer, this.#expertRoom);
      using _passing = this.#keep(layer, weights) ? undefined : weights;
      stream = await cache.run({ decoder, layer, weights, scheme, positions }, before);
    }
    using all = stream;
    using last = await evaluate(backend, (graph) => graph.slice(all, 0, places.length - 1, places.length));
    return (await this.#head.logits(last)).data;
  }

  [Symbol.dispose](): void {
    this.#owned.dispose();
  }

  /** Whether a block's weights stay. They do if there is room for them. */
  #keep(layer: number, weights: Tensors): boolean {
    if (this.#blocks.has(layer)) return true;
    const bytes = bytesIn(weights);
    if (bytes > this.#room) return false;
    this.#room -= bytes;
    this.#blocks.set(layer, this.#owned.use(weights));
    return true;
  }
}
