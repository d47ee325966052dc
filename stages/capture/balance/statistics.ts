import { type Matrix, type NdArray, range, rowsOf, toF64 } from "../../../base/array.ts";
import { Averages, centre, type Sums } from "../../../base/averages.ts";
import { underPrefix } from "../../../base/records.ts";
import { TensorAverages } from "../../../kernels/averages.ts";
import type { Backend } from "../../../kernels/backend.ts";
import { GramSum } from "../../../kernels/gram.ts";
import type { Graph, Operand } from "../../../kernels/graph.ts";
import { centreOn } from "../../../kernels/matrices.ts";
import { bundle, type Tensor } from "../../../kernels/tensor.ts";
import type { Block } from "../../../models/block.ts";
import { sitesOf } from "../../../models/decoder.ts";
import { BlockPass } from "../../../models/forward.ts";
import { attentionIn, HEAD_PLACES, madeBy, type Site, wideSites } from "../../../models/sites.ts";
import { tokenWeights } from "../../../models/token_weights.ts";
import type { BalanceTuning } from "../../tuning.ts";
import { rowEffects } from "./row_effects.ts";

/** The weighted moments of what a block's quantizers see, gathered over windows. */
export class BlockStatistics implements Disposable {
  readonly #backend: Backend;
  readonly #block: Block;
  readonly #running: TensorAverages;
  readonly #grams = new Map<string, GramSum>();
  #windows = 0;
  #averages = new Averages();
  #means: Record<string, NdArray> | undefined;

  /** Only with `covariances` does each wide site get a whole matrix. That costs a third of a forward pass. */
  constructor(backend: Backend, block: Block, readonly tuning: BalanceTuning, covariances: boolean, int8 = false) {
    this.#backend = backend;
    this.#block = block;
    this.#running = new TensorAverages(backend);
    for (const { name, width } of covariances ? wideSites(sitesOf(block.decoder, block.layer)) : []) {
      this.#grams.set(name, new GramSum(backend, width, int8));
    }
  }

  /** Takes one window's stream, with its `tokenMarks`, through the block, and returns the stream after it. */
  async add(stream: Tensor, tokenMarks: NdArray): Promise<Tensor> {
    using marks = this.#backend.upload(tokenMarks);
    const { next, ...outputs } = await this.#backend.run((graph) => this.#observe(graph, stream, marks));
    using all = bundle(outputs);
    for (const [name, gram] of this.#grams) await gram.add(all[name]);
    await this.#running.add(Object.fromEntries(Object.entries(all).filter(([name]) => !this.#grams.has(name))));
    this.#windows++;
    return next;
  }

  /** Follows the last `add`, and brings the small sums to the host. */
  async settle(): Promise<void> {
    this.#averages = await this.#running.settle();
  }

  /** All that has been gathered but the covariances. */
  sums(): Sums {
    return this.#averages.sums();
  }

  /** Adds the `sums` of other windows, to statistics without covariances. */
  absorb(sums: Sums): void {
    this.#averages.absorb(sums);
  }

  /** `[width]`, or `[heads, size]` for a place that is balanced by head. */
  mean(place: string): NdArray {
    return this.#of(place).mean;
  }

  /** The mean square of each channel of a wide site, or of the keys as they are `cached`. */
  squares(site: string): Float32Array {
    return this.#of(site).square.data;
  }

  /** The mean fourth power of each channel of a wide site, after any gain. Only a `grouped` tuning has it. */
  fourths(site: string): Float32Array {
    return this.#of(site).fourth.data;
  }

  /** The `rowEffects` `[outputs, 1]` of a site's layers, where they are known. */
  effects(site: string): NdArray | undefined {
    return this.#of(site).effects;
  }

  /** Each head's second moment at attention's site or one of `HEAD_PLACES`, or its covariance if `centred`. */
  headMoments(place: string, centred: boolean): Matrix[] {
    const { mean, moment } = this.#of(place);
    return range(mean.shape[0]).map((head) => {
      const matrix = { data: toF64(rowsOf(moment, head, head + 1)).data, shape: moment.shape.slice(1) };
      const { data } = rowsOf(mean, head, head + 1);
      return centred ? centre(matrix, data, data, 1) : matrix;
    });
  }

  /** The covariance of a wide site. It can be taken once, and the caller then owns it. */
  async takeCovariance(site: string): Promise<Tensor> {
    const [{ data }, moment] = [this.mean(site), await this.#grams.get(site)!.take()];
    await centreOn(this.#backend, moment, data, data, 1 / this.#windows);
    return moment;
  }

  [Symbol.dispose](): void {
    for (const held of [this.#running, ...this.#grams.values()]) held[Symbol.dispose]();
  }

  #of(place: string): Record<string, NdArray> {
    return underPrefix(`${place}.`, this.#means ??= this.#averages.means());
  }

  #observe(graph: Graph, stream: Operand, marks: Operand): Record<string, Operand> {
    const pass = new BlockPass(graph, this.#block);
    const outputs: Record<string, Operand> = { next: pass.run(stream) };
    const tokens = stream.shape[0];
    /** Adds a place's mean, and returns its rows `[tokens, width]` times the roots of their shares. */
    const weigh = (place: string, values: Operand, shares: Operand, shape: number[]): Operand => {
      const x = graph.reshape(values, [tokens, -1]);
      outputs[`${place}.mean`] = graph.reshape(graph.matmul(shares, x, { transposeA: true }), shape);
      return graph.mul(x, graph.unary("sqrt", shares));
    };
    const sharesAt = ({ name, feeds }: Site): Operand =>
      tokenWeights(graph, feeds, marks, pass.seen.sites[name].stream);
    // A norm's output is taken before its gain, which folding moves into the weights.
    for (const site of wideSites(pass.sites)) {
      const [{ bare, input }, shares] = [pass.seen.sites[site.name], sharesAt(site)];
      const weighted = weigh(site.name, bare, shares, [-1]);
      if (this.#grams.has(site.name)) outputs[site.name] = weighted;
      else outputs[`${site.name}.square`] = graph.reduce("sum", graph.mul(weighted, weighted), 0);
      if (!this.tuning.grouped) continue;
      const squares = graph.mul(input, input);
      outputs[`${site.name}.fourth`] = graph.matmul(shares, graph.mul(squares, squares), { transposeA: true });
    }
    for (const product of this.tuning.weighsRows ? madeBy("product", pass.sites) : []) {
      const reader = pass.sites[pass.sites.indexOf(product) - 1];
      const shares = tokenWeights(graph, "stream", marks, pass.seen.sites[product.name].stream);
      outputs[`${reader.name}.effects`] = rowEffects(graph, this.#block, pass, [reader, product], shares);
    }
    const site = attentionIn(pass.sites);
    if (!site) return outputs;
    const byHead = (place: string, values: Operand, shares: Operand): void => {
      const size = site.producer.headSize;
      const heads = graph.transpose(graph.reshape(weigh(place, values, shares, [-1, size]), [tokens, -1, size]), [
        1,
        0,
        2,
      ]);
      outputs[`${place}.moment`] = graph.matmul(heads, heads, { transposeA: true });
    };
    for (const place of HEAD_PLACES) {
      byHead(
        place,
        pass.seen.heads![place],
        tokenWeights(graph, place === "query" ? place : "attention", marks, stream),
      );
    }
    if (this.tuning.weighsRows && this.#grams.size > 0) {
      const keys = weigh("cached", pass.seen.heads!.stored.key, tokenWeights(graph, "attention", marks, stream), [-1]);
      outputs["cached.square"] = graph.reduce("sum", graph.mul(keys, keys), 0);
    }
    byHead(site.name, pass.seen.sites[site.name].bare, sharesAt(site));
    return outputs;
  }
}

/** The mean `[kvHeads, size]` of one window's keys before RoPE. */
export function keyMean(graph: Graph, block: Block, stream: Operand): Operand {
  const pass = new BlockPass(graph, block);
  pass.run(stream);
  const keys = pass.seen.heads!.keyBeforeRope;
  const [tokens, ...heads] = keys.shape;
  const flat = graph.reshape(keys, [tokens, -1]);
  return graph.reshape(graph.div(graph.reduce("sum", flat, 0), tokens), heads);
}
