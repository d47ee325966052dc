import type { NdArray } from "../../base/array.ts";
import { TensorAverages } from "../../kernels/averages.ts";
import type { Backend } from "../../kernels/backend.ts";
import { CrossSum, GramSum } from "../../kernels/gram.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import { centreOn } from "../../kernels/matrices.ts";
import type { Tensor } from "../../kernels/tensor.ts";
import type { Block } from "../../models/block.ts";
import { residualOf } from "../../models/carried.ts";
import { BlockPass } from "../../models/forward.ts";
import { linearsOf, type Site } from "../../models/sites.ts";
import { tokenWeights } from "../../models/token_weights.ts";
import { InputBound } from "./input_bound.ts";

/** The methods that round weights by their inputs' statistics. */
export type Calibrated = "gptq" | "gptaq" | "refit";

/** The share of the residual stream's drift from the dense model's that `refit` asks the layers that write to it to take back. */
const DRIFT_SHARE = 0.5;

/** What calibration tells of a site's inputs x, beside the dense model's x̃. */
export interface InputStatistics {
  /** H = Σ x xᵀ, `[in, in]`. */
  readonly hessian: Tensor;
  /**
   * Σ x eᵀ, for `gptaq` and `refit`. The error e is x̃ − x, `[in]`, except where `inOutputs` says that it is what the
   * layer's output lacks, `[out]`.
   */
  readonly drift?: Tensor;
  readonly inOutputs?: boolean;
  /** The share of the Hessian's tokens that `drift` sums over, if it is not all. */
  readonly coverage?: number;
  /** The means of x and e, where a bias can take them. The sums above are then about these means. */
  readonly means?: { readonly input: NdArray; readonly error: NdArray };
  /** Its `InputBound`, if that was asked for. */
  readonly bound?: number;
}

/** One window at a site. */
export interface Sample {
  readonly stream: Tensor;
  readonly input: Tensor;
  /** Its `tokenMarks`. */
  readonly marks: NdArray;
  /** For `gptaq` and `refit`, in the windows that they follow: the dense model there, and its stream `after` the site. */
  readonly dense?: { readonly stream: Tensor; readonly input: Tensor; readonly after: Tensor };
}

/** Sums a site's `InputStatistics` over windows. `block` is the quantized model's, with this site not yet rounded. */
export class InputSums implements Disposable {
  readonly #backend: Backend;
  readonly #method: Calibrated;
  readonly #block: Block;
  readonly #site: Site;
  readonly #gram: GramSum;
  /** Over all windows, and over those that the dense model went through. */
  readonly #means: Record<"all" | "followed", TensorAverages>;
  readonly #drift: CrossSum | undefined;
  readonly #bound: InputBound | undefined;
  readonly #windows = { all: 0, followed: 0 };

  constructor(backend: Backend, method: Calibrated, block: Block, site: Site, int8 = false, bound = false) {
    this.#backend = backend;
    this.#method = method;
    this.#block = block;
    this.#site = site;
    this.#bound = bound ? new InputBound(backend) : undefined;
    this.#means = { all: new TensorAverages(backend), followed: new TensorAverages(backend) };
    this.#gram = new GramSum(backend, site.width, int8);
    const errors = this.#inOutputs ? site.linears[0].outputs : site.width;
    this.#drift = method === "gptq" ? undefined : new CrossSum(backend, site.width, errors, int8);
  }

  async add(sample: Sample): Promise<void> {
    const backend = this.#backend;
    this.#windows.all++;
    await this.#bound?.add(sample.input);
    if (!this.#drift) return this.#gram.add(sample.input);
    using marks = backend.upload(sample.marks);
    using seen = await backend.run((graph) => this.#observe(graph, sample, marks));
    await this.#gram.add(seen.rows);
    if (seen.input) await this.#means.all.add({ input: seen.input });
    if (!seen.errors) return;
    this.#windows.followed++;
    await this.#drift.add(seen.rows, seen.errors);
    if (seen.input) await this.#means.followed.add({ input: seen.input, error: seen.error });
  }

  /** The sums, which the caller then owns. They can be taken once. */
  async take(): Promise<InputStatistics & Disposable> {
    const [hessian, drift, { all, followed }] = [await this.#gram.take(), await this.#drift?.take(), this.#windows];
    const beside = (await this.#means.followed.settle()).means();
    const { input } = followed < all ? (await this.#means.all.settle()).means() : beside;
    if (input) {
      await centreOn(this.#backend, hessian, input.data, input.data, 1 / all);
      await centreOn(this.#backend, drift!, beside.input.data, beside.error.data, 1 / followed);
    }
    return {
      hessian,
      drift,
      ...(drift && input === undefined && { coverage: followed / all }),
      inOutputs: this.#inOutputs,
      bound: await this.#bound?.read(),
      means: input && { input, error: beside.error },
      [Symbol.dispose]: () => [hessian, drift].forEach((tensor) => tensor?.[Symbol.dispose]()),
    };
  }

  [Symbol.dispose](): void {
    this.#gram[Symbol.dispose]();
    this.#drift?.[Symbol.dispose]();
    for (const means of Object.values(this.#means)) means[Symbol.dispose]();
    this.#bound?.[Symbol.dispose]();
  }

  /** The streams tell what a layer's output lacks only where that is added as it is. */
  get #inOutputs(): boolean {
    return this.#method === "refit" && this.#site.feeds === "stream" && !this.#site.ending;
  }

  #observe(graph: Graph, { stream, input, dense }: Sample, marks: Operand): Record<string, Operand> {
    // To a refit, the noise of this site's own quantizer is only noise in its regression.
    const scheme = this.#method === "refit" ? {} : this.#block.scheme;
    const [site, pass] = [this.#site, new BlockPass(graph, { ...this.#block, scheme })];
    const rows = pass.round(site, input);
    let errors = dense && graph.sub(dense.input, rows);
    if (this.#method === "gptaq") return { rows, errors: errors! };
    const residual = (x: Operand): Operand => residualOf(graph, this.#block.decoder, x);
    const [own, output] = [residual(stream), this.#inOutputs && pass.project(site, site.linears[0].name, input)];
    const after = dense ? residual(dense.after) : output ? graph.add(own, output) : own;
    if (dense && output) {
      const before = residual(dense.stream);
      const wanted = graph.add(graph.sub(after, before), graph.mul(graph.sub(before, own), DRIFT_SHARE));
      errors = graph.sub(wanted, output);
    }
    const shares = tokenWeights(graph, site.feeds, marks, after);
    const roots = graph.unary("sqrt", shares);
    const mean = (x: Operand): Operand => graph.matmul(shares, x, { transposeA: true });
    const biased = linearsOf(site).every((linear) => `${linear}.bias` in this.#block.weights);
    return {
      rows: graph.mul(rows, roots),
      ...(errors && { errors: graph.mul(errors, roots) }),
      ...(biased && { input: mean(rows), ...(errors && { error: mean(errors) }) }),
    };
  }
}
