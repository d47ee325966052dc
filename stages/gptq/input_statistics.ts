import type { NdArray } from "../../base/array.ts";
import { TensorAverages } from "../../kernels/averages.ts";
import type { Backend } from "../../kernels/backend.ts";
import { CrossSum, GramSum, type SumPrecision } from "../../kernels/gram.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import { centreOn } from "../../kernels/matrices.ts";
import type { Tensor } from "../../kernels/tensor.ts";
import { evaluate } from "../../kernels/transfer.ts";
import type { Block } from "../../models/block.ts";
import { residualOf } from "../../models/carried.ts";
import { BlockPass } from "../../models/forward.ts";
import { addsOutputAsItIs, linearsOf, type Site } from "../../models/sites.ts";
import { firstTokenWeights, shorterStream, tokenWeights, usualSquaredLength } from "../../models/token_weights.ts";
import { inStoredRows } from "../../models/transforms/output_balance.ts";
import { InputBound } from "./input_bound.ts";

/** The methods that round weights by the statistics of their inputs. */
export type CalibratedMethod = "gptq" | "gptaq" | "refit";

/**
 * Earlier errors make the residual stream drift from the dense model's. Refit asks each layer that writes to the stream
 * to take back this share of the drift.
 */
const DRIFT_SHARE = 0.5;

/** How the statistics are gathered. */
export interface StatisticsSettings {
  readonly method: CalibratedMethod;
  readonly precision: SumPrecision;
  /** Whether a wide Hessian multiplies several windows at once. */
  readonly joinsBatches: boolean;
  /** Whether plain GPTQ weighs the tokens too, as refit always does. */
  readonly weighsTokens: boolean;
  /** As in `TokenWeighting`. */
  readonly byShorterStream: boolean;
  readonly hasHessian: boolean;
  /** Whether the activations have a static scale, which needs a bound on their magnitude. */
  readonly needsBound: boolean;
  /** Present if windows of first tokens follow the text's, from the window `start` on. `stepSize` is refit's. */
  readonly firstTokens?: { readonly start: number; readonly stepSize: number };
  /** Gives a window's `tokenMarks`, by which refit weighs the tokens. */
  marksOf(window: number): NdArray;
}

/** Whether every token of this window is the first of a sequence of its own. */
export function holdsFirstTokens({ firstTokens }: StatisticsSettings, window: number): boolean {
  return firstTokens !== undefined && window >= firstTokens.start;
}

/** What calibration tells of a site's inputs x in the quantized model, and of the dense model's inputs x̃. */
export interface InputStatistics {
  /** H = Σ x xᵀ, `[in, in]`. It is absent at a site that is rounded without one. */
  readonly hessian?: Tensor;
  /**
   * Σ x eᵀ, for GPTAQ and refit. The error e is x̃ − x, of length `in`. If `inOutputs` is true, it is instead what the
   * layer's output lacks, of length `out`.
   */
  readonly drift?: Tensor;
  readonly inOutputs?: boolean;
  /** The share of the Hessian's tokens that `drift` sums over, if the dense model did not see all of them. */
  readonly coverage?: number;
  /**
   * The means of x and e, if the layers have biases that can absorb them. The two sums are then centred on these means.
   */
  readonly means?: { readonly input: NdArray; readonly error: NdArray };
  /** The magnitude that the input's static scale must cover, if the settings ask for it. */
  readonly bound?: number;
  /** In an expert, the number of tokens that were routed to it. */
  readonly expertTokens?: number;
}

/** One window at a site. */
export interface WindowAtSite {
  readonly stream: Tensor;
  readonly input: Tensor;
  /** The same of the dense model, if it goes through this window, with its stream `after` the site. */
  readonly dense?: { readonly stream: Tensor; readonly input: Tensor; readonly after: Tensor };
}

/** Sums a site's `InputStatistics` over windows. */
export class InputSums implements Disposable {
  readonly #backend: Backend;
  readonly #settings: StatisticsSettings;
  readonly #block: Block;
  readonly #site: Site;
  readonly #hessian: GramSum | undefined;
  readonly #drift: CrossSum | undefined;
  readonly #bound: InputBound | undefined;
  /** The input's mean over all windows. */
  readonly #means: TensorAverages;
  /** The means of the input and of the error over the windows that the dense model goes through. */
  readonly #teacherMeans: TensorAverages;
  /** The `usualSquaredLength` of the first window's stream, if first tokens are to be weighed against it. */
  #usualLength: Tensor | undefined;
  #windows = 0;
  #teacherWindows = 0;

  /** `block` is the quantized model's, in which this site is not rounded yet. */
  constructor(backend: Backend, settings: StatisticsSettings, block: Block, site: Site) {
    const { method, needsBound } = settings;
    this.#backend = backend;
    this.#settings = settings;
    this.#block = block;
    this.#site = site;
    this.#bound = needsBound ? new InputBound(backend) : undefined;
    this.#means = new TensorAverages(backend);
    this.#teacherMeans = new TensorAverages(backend);
    // Centring a sum would leave little but the int8 error of a channel that is nearly constant.
    const precision = this.#isCentred && settings.precision === "int8Channelwise" ? "f32" : settings.precision;
    this.#hessian = settings.hasHessian ? new GramSum(backend, site.width, precision, settings) : undefined;
    const errorWidth = this.#inOutputs ? site.linears[0].outputs : site.width;
    this.#drift = method === "gptq" ? undefined : new CrossSum(backend, site.width, errorWidth, precision);
  }

  /** Adds the window with this number. */
  async add(window: number, activations: WindowAtSite): Promise<void> {
    this.#windows++;
    await this.#bound?.add(activations.input);
    const { method, weighsTokens, firstTokens, marksOf } = this.#settings;
    if (!this.#hessian) return;
    if (method === "gptq" && !weighsTokens) return await this.#hessian.add(activations.input);
    if (window === 0 && firstTokens) {
      this.#usualLength = await evaluate(
        this.#backend,
        (graph) => usualSquaredLength(graph, residualOf(graph, this.#block.decoder, activations.stream)),
      );
    }
    const isText = !holdsFirstTokens(this.#settings, window);
    using marks = isText ? this.#backend.upload(marksOf(window)) : undefined;
    using terms = await this.#backend.run((graph) => {
      if (!marks) return this.#firstTokenTerms(graph, activations);
      if (method === "gptq") return this.#gptqTerms(graph, activations, marks);
      return method === "gptaq" ? this.#gptaqTerms(graph, activations) : this.#refitTerms(graph, activations, marks);
    });
    await this.#hessian.add(terms.rows);
    if (terms.input) await this.#means.add({ input: terms.input });
    if (!terms.errors) return;
    this.#teacherWindows++;
    await this.#drift!.add(terms.rows, terms.errors);
    if (terms.input) await this.#teacherMeans.add({ input: terms.input, error: terms.error });
  }

  /** Hands the sums over to the caller. They can be taken only once. */
  async take(): Promise<InputStatistics & Disposable> {
    const hessian = await this.#hessian?.take();
    const drift = await this.#drift?.take();
    const teacherMeans = (await this.#teacherMeans.settle()).means();
    const { input } = this.#teacherWindows < this.#windows ? (await this.#means.settle()).means() : teacherMeans;
    if (input) {
      // Centring also divides each sum by its number of windows, so no coverage is left to correct for.
      await centreOn(this.#backend, hessian!, input.data, input.data, 1 / this.#windows);
      await centreOn(this.#backend, drift!, teacherMeans.input.data, teacherMeans.error.data, 1 / this.#teacherWindows);
    }
    return {
      hessian,
      drift,
      coverage: drift && !input ? this.#teacherWindows / this.#windows : undefined,
      inOutputs: this.#inOutputs,
      bound: await this.#bound?.read(),
      means: input && { input, error: teacherMeans.error },
      [Symbol.dispose]: () => [hessian, drift].forEach((tensor) => tensor?.[Symbol.dispose]()),
    };
  }

  [Symbol.dispose](): void {
    for (const sum of [this.#hessian, this.#drift, this.#means, this.#teacherMeans, this.#bound, this.#usualLength]) {
      sum?.[Symbol.dispose]();
    }
  }

  /**
   * Refit can read what a layer's output lacks from the two streams, but only if that output is added to them
   * unchanged. Where first tokens need their drift taken back, it also allows for a constant factor.
   */
  get #inOutputs(): boolean {
    const { method, firstTokens } = this.#settings;
    if (method !== "refit" || this.#site.feeds !== "stream") return false;
    return firstTokens ? addsOutputAsItIs(this.#site) : !this.#site.ending;
  }

  /** Refit centres its sums if the layers have biases, which can absorb the means. */
  get #isCentred(): boolean {
    const hasBiases = linearsOf(this.#site).every((linear) => `${linear}.bias` in this.#block.weights);
    return this.#settings.method === "refit" && hasBiases;
  }

  /** The inputs as `rows`, each token scaled by the square root of its weight. */
  #gptqTerms(graph: Graph, { stream, input }: WindowAtSite, marks: Operand): Record<string, Operand> {
    const weights = tokenWeights(graph, this.#site.feeds, marks, residualOf(graph, this.#block.decoder, stream));
    return { rows: graph.mul(input, graph.unary("sqrt", weights)) };
  }

  /** GPTAQ's `rows`, which are the inputs after their quantizer, and their `errors` from the dense model's inputs. */
  #gptaqTerms(graph: Graph, { input, dense }: WindowAtSite): Record<string, Operand> {
    const rows = new BlockPass(graph, this.#block).round(this.#site, input);
    return { rows, errors: graph.sub(dense!.input, rows) };
  }

  /** Refit's terms for a window of text. The site's own quantizer is left out, since it would only blur the regression. */
  #refitTerms(graph: Graph, window: WindowAtSite, marks: Operand): Record<string, Operand> {
    const { errors, before, after } = this.#compareWithDense(graph, window, DRIFT_SHARE);
    const reference = this.#settings.byShorterStream ? shorterStream(graph, before, after) : after;
    return this.#weightedTerms(graph, window.input, errors, tokenWeights(graph, this.#site.feeds, marks, reference));
  }

  /**
   * Refit's terms for a window of first tokens. Small errors that they all share would add up from block to block and
   * cost some their massive activation. They are therefore asked to take back all of their drift, by a whole step.
   */
  #firstTokenTerms(graph: Graph, window: WindowAtSite): Record<string, Operand> {
    const { errors, before, after } = this.#compareWithDense(graph, window, 1);
    const forWholeStep = errors && graph.div(errors, this.#settings.firstTokens!.stepSize);
    const weights = firstTokenWeights(graph, this.#site.feeds, { before, after, usual: this.#usualLength! });
    return this.#weightedTerms(graph, window.input, forWholeStep, weights);
  }

  /**
   * Gives the residual stream `before` and `after` the site and, if the dense model goes through the window, the `errors`
   * that refit should correct. At a layer that writes to the stream, those include a `driftShare` of the stream's drift.
   */
  #compareWithDense(
    graph: Graph,
    { stream, input, dense }: WindowAtSite,
    driftShare: number,
  ): { errors?: Operand; before: Operand; after: Operand } {
    const site = this.#site;
    const block = this.#block;
    const residual = (x: Operand): Operand => residualOf(graph, block.decoder, x);
    const before = residual(stream);
    if (!this.#inOutputs) {
      return { errors: dense && graph.sub(dense.input, input), before, after: dense ? residual(dense.after) : before };
    }

    const layer = site.linears[0].name;
    const output = new BlockPass(graph, { ...block, scheme: {} }).project(site, layer, input);
    const scale = site.ending?.scale;
    if (!dense) return { before, after: graph.add(before, scale ? graph.mul(output, scale) : output) };

    const after = residual(dense.after);
    const denseBefore = residual(dense.stream);
    const denseOutput = graph.sub(after, denseBefore);
    const toWrite = graph.add(denseOutput, graph.mul(graph.sub(denseBefore, before), driftShare));
    const target = scale ? graph.div(toWrite, scale) : toWrite;
    return { errors: inStoredRows(graph, block.weights, layer, graph.sub(target, output)), before, after };
  }

  /**
   * The input as `rows`, and any `errors`, each token scaled by the square root of its weight. If the layers have biases,
   * it also gives their weighted means, as `input` and `error`.
   */
  #weightedTerms(graph: Graph, input: Operand, errors: Operand | undefined, weights: Operand): Record<string, Operand> {
    const rootWeights = graph.unary("sqrt", weights);
    const terms: Record<string, Operand> = { rows: graph.mul(input, rootWeights) };
    if (errors) terms.errors = graph.mul(errors, rootWeights);
    if (this.#isCentred) {
      terms.input = graph.matmul(weights, input, { transposeA: true });
      if (errors) terms.error = graph.matmul(weights, errors, { transposeA: true });
    }
    return terms;
  }
}
