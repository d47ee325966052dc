import { type Matrix, type NdArray, range, rowsOf, toF64 } from "../../../base/array.ts";
import { Averages, centre, type Sums } from "../../../base/averages.ts";
import { underPrefix } from "../../../base/records.ts";
import { TensorAverages } from "../../../kernels/averages.ts";
import type { Backend } from "../../../kernels/backend.ts";
import { GramSum } from "../../../kernels/gram.ts";
import { centreOn } from "../../../kernels/matrices.ts";
import { bundle, type Tensor } from "../../../kernels/tensor.ts";
import type { Block } from "../../../models/block.ts";
import { sitesOf } from "../../../models/decoder.ts";
import { perTokenSites } from "../../../models/sites.ts";
import type { BalanceTuning } from "../../tuning.ts";
import { windowMoments } from "./window_moments.ts";

/**
 * The moments of the activations that a block's quantizers see, averaged over the windows with each token weighted. A
 * "place" here is the name of a site, or one of `query`, `key`, `value` and `cached`, as `windowMoments` lists them.
 */
export class BlockStatistics implements Disposable {
  readonly tuning: BalanceTuning;
  readonly #backend: Backend;
  readonly #block: Block;
  readonly #hasCovariances: boolean;
  /** The sum of XᵀX over the windows, for each site that gets a covariance. */
  readonly #grams = new Map<string, GramSum>();
  /** All other moments, which are small. They are summed on the device until `finish` brings them to the host. */
  readonly #onDevice: TensorAverages;
  #onHost = new Averages();
  #cachedMeans: Record<string, NdArray> | undefined;
  #windowCount = 0;

  /**
   * With `covariances`, every site but the input of o gets its full covariance, which costs a third of a forward pass.
   * With `int8`, those are summed in int8.
   */
  constructor(backend: Backend, block: Block, tuning: BalanceTuning, { covariances = false, int8 = false } = {}) {
    this.tuning = tuning;
    this.#backend = backend;
    this.#block = block;
    this.#hasCovariances = covariances;
    this.#onDevice = new TensorAverages(backend);
    if (!covariances) return;
    for (const { name, width } of perTokenSites(sitesOf(block.decoder, block.layer))) {
      this.#grams.set(name, new GramSum(backend, width, int8 ? "int8" : "f32"));
    }
  }

  /**
   * Runs one window's residual stream through the block, adds its moments, and returns the stream after the block.
   * `block` may be the same block with that window's routing.
   */
  async addWindow(stream: Tensor, tokenMarks: NdArray, block: Block = this.#block): Promise<Tensor> {
    using marks = this.#backend.upload(tokenMarks);
    const { next, ...outputs } = await this.#backend.run((graph) =>
      windowMoments(graph, block, stream, marks, this.tuning, this.#hasCovariances)
    );
    using moments = bundle(outputs);
    for (const [site, gram] of this.#grams) await gram.add(moments[site]);
    const smallMoments = Object.entries(moments).filter(([name]) => !this.#grams.has(name));
    await this.#onDevice.add(Object.fromEntries(smallMoments));
    this.#windowCount++;
    return next;
  }

  /** Call this after the last `addWindow`, and before any statistic is read. */
  async finish(): Promise<void> {
    this.#onHost = await this.#onDevice.settle();
  }

  /** Returns the raw sums that a shard stores. They do not include covariances. */
  sums(): Sums {
    return this.#onHost.sums();
  }

  /** Adds the `sums` of a shard. */
  addSums(sums: Sums): void {
    this.#onHost.absorb(sums);
  }

  /** The mean activation. It is `[width]`, or `[heads, headSize]` at a place that is balanced head by head. */
  mean(place: string): NdArray {
    return this.#momentsAt(place).mean;
  }

  /** The mean square of each channel, at `cached` or at a site that has no covariance. */
  meanSquares(place: string): Float32Array {
    return this.#momentsAt(place).square.data;
  }

  /** The mean fourth power of each channel of a site, after any norm's gain. Only a `grouped` tuning gathers it. */
  meanFourthPowers(site: string): Float32Array {
    return this.#momentsAt(site).fourth.data;
  }

  /** The `rowSensitivities` `[outputs, 1]` of the layers that read a site, if they were measured. */
  rowSensitivities(site: string): NdArray | undefined {
    return this.#momentsAt(site).effects;
  }

  /** Gives the `rowSensitivities` as a tensor, which the caller must dispose. */
  uploadRowSensitivities(site: string): Tensor | undefined {
    const sensitivities = this.rowSensitivities(site);
    return sensitivities ? this.#backend.upload(sensitivities) : undefined;
  }

  /** The mean of xxᵀ for each head of the queries, the keys, the values or the input of o. */
  headMoments(place: string): Matrix[] {
    const { moment } = this.#momentsAt(place);
    const [heads, ...shape] = moment.shape;
    return range(heads).map((head) => ({ data: toF64(rowsOf(moment, head, head + 1)).data, shape }));
  }

  /** The covariance of each head, at the same places as `headMoments`. */
  headCovariances(place: string): Matrix[] {
    const means = this.mean(place);
    return this.headMoments(place).map((moment, head) => {
      const mean = rowsOf(means, head, head + 1).data;
      return centre(moment, mean, mean, 1);
    });
  }

  /** Hands over a site's covariance, which the caller must dispose. It can be taken only once. */
  async takeCovariance(site: string): Promise<Tensor> {
    const mean = this.mean(site).data;
    const gram = await this.#grams.get(site)!.take();
    await centreOn(this.#backend, gram, mean, mean, 1 / this.#windowCount);
    return gram;
  }

  [Symbol.dispose](): void {
    for (const resource of [this.#onDevice, ...this.#grams.values()]) resource[Symbol.dispose]();
  }

  #momentsAt(place: string): Record<string, NdArray> {
    this.#cachedMeans ??= this.#onHost.means();
    return underPrefix(`${place}.`, this.#cachedMeans);
  }
}
