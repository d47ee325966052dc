import type { NdArray } from "../../base/array.ts";
import { Random } from "../../base/random.ts";
import { mapValues, underPrefix, withPrefix } from "../../base/records.ts";
import { TensorAverages } from "../../kernels/averages.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import type { RowMixing } from "../../kernels/operations.ts";
import type { Tensor, Tensors } from "../../kernels/tensor.ts";
import { compute, downloadAll } from "../../kernels/transfer.ts";
import { allInTurns } from "../../kernels/turns.ts";
import type { Block } from "../../models/block.ts";
import { BlockPass } from "../../models/forward.ts";
import { canJoinWindows, withJoinedWindows } from "../../models/joined_windows.ts";
import { r2, r2Site } from "../../models/rotations/names.ts";
import { type Attention, type Site, valuesPerScale } from "../../models/sites.ts";
import type { WeightsAhead } from "../../models/weights_ahead.ts";
import { loadDenseBlock } from "../arithmetic.ts";
import type { Arrays } from "../arrays.ts";
import { Overflows } from "../overflows.ts";
import type { Run } from "../run.ts";
import { MOMENTS_PREFIX, R2_PREFIX, SAMPLE_PREFIX, SUMS_PREFIX } from "./artifact.ts";
import { foldGains } from "./folded_gains.ts";
import { normMeans, readerNorms } from "./norm_means.ts";
import { type FirstR1Id, r1ActivationNames, r1Activations } from "./r1_activations.ts";
import { sampleActivations } from "./sample.ts";
import {
  measureRows,
  measureTensor,
  type Search,
  type SearchState,
  type SearchSummary,
  withoutCandidateIds,
} from "./search.ts";
import type { SearchFactory } from "./search_factory.ts";

/** What all blocks of one capture share. */
export interface CaptureContext {
  readonly run: Run;
  /** Whether this capture is a shard, which must also store what merging needs. */
  readonly isShard: boolean;
  readonly weightsAhead: WeightsAhead;
  readonly windowLength: number;
  /** The text's `rowMixingOf`, on a GPU. */
  readonly mixing?: RowMixing;
  /** The positions of the tokens in the longest pass, which may have several windows. */
  readonly positions: Readonly<Record<string, Tensor>>;
  /** The `samplePositions`, if the recipe needs a sample of ordinary activations. */
  readonly sampleAt?: Tensor;
  readonly searchFactory: SearchFactory;
  readonly r1Search: Search;
  readonly initialR1: Tensors;
  readonly firstR1Id: FirstR1Id;
}

/** Activations that go to a search, under their name among a pass's outputs. */
interface Searched {
  readonly name: string;
  readonly search: Search;
  readonly initialRotation: Readonly<Record<string, Tensor>>;
  firstIdIn(window: number): number;
}

/** The search for a block's R2, in the input of o. */
interface R2Capture {
  readonly site: Site<Attention>;
  readonly search: Search;
}

/** Captures one block. Call `forward` and then `record` for each pass, and `finish` after the last. */
export class BlockCapture implements Disposable {
  readonly block: Block;
  readonly #context: CaptureContext;
  readonly #resources: DisposableStack;
  readonly #r2: R2Capture | undefined;
  readonly #searched: Searched[] = [];
  readonly #normMeans: TensorAverages;
  readonly #overflows: Overflows;
  readonly #sample: Record<string, NdArray> = {};

  private constructor(context: CaptureContext, block: Block, resources: DisposableStack) {
    const { run, searchFactory, windowLength, r1Search, initialR1, firstR1Id } = context;
    const { decoder, layer } = block;
    this.#context = context;
    this.block = block;
    const site = r2Site(decoder, layer);
    if (site) {
      const initialRotation = resources.use(searchFactory.uploadInitialRotation(r2(layer)));
      const search = resources.use(searchFactory.forR2(site.producer));
      const firstIdIn = (window: number): number => window * windowLength * site.width / valuesPerScale(site);
      this.#r2 = { site, search };
      this.#searched.push({ name: `${site.name}.input`, search, initialRotation, firstIdIn });
    }
    for (const name of r1ActivationNames(decoder, layer)) {
      const firstIdIn = (window: number): number => firstR1Id(layer, window, name);
      this.#searched.push({ name, search: r1Search, initialRotation: initialR1, firstIdIn });
    }
    this.#normMeans = resources.use(new TensorAverages(run.backend));
    this.#overflows = resources.use(new Overflows(run.backend));
    this.#resources = resources.move();
  }

  /** Loads the block's weights, which stay on the device until this is disposed. */
  static async open(context: CaptureContext, layer: number): Promise<BlockCapture> {
    const { run, weightsAhead } = context;
    using resources = new DisposableStack();
    const weights = resources.use(await loadDenseBlock(run, layer, weightsAhead));
    const { decoder } = run.model;
    if (run.backend.capabilities.separateMemory) await foldGains(run.backend, decoder, layer, weights);
    const positions = positionsOf(context, 1);
    // An expert's rows form no windows, and a recurrent mixer may round a window's start by what comes after it.
    const mixing = canJoinWindows(decoder, layer) ? context.mixing : undefined;
    return new BlockCapture(context, { decoder, layer, weights, scheme: {}, positions, mixing }, resources);
  }

  /**
   * Runs the residual stream of one or more windows through the block. Returns the stream after the block as `next`,
   * beside the tensors that `record` takes. `windows` are their numbers in the whole text, and `block` may be the same
   * block with a window's routing. Several calls may run at once.
   */
  async forward(stream: Tensor, windows: readonly number[], block: Block = this.block): Promise<Tensors> {
    const { backend } = this.#context.run;
    const outputs = await backend.run((graph) => this.#buildGraph(graph, block, stream, windows));
    for (const { name, initialRotation } of this.#searched) {
      outputs[`${name}.measures`] ??= await measureTensor(backend, outputs[name], initialRotation);
    }
    return outputs;
  }

  /** Gives the activations of a pass to the searches and the averages. Windows must be recorded in their order. */
  async record(outputs: Record<string, Tensor>, windows: readonly number[]): Promise<void> {
    const { backend, recipe } = this.#context.run;
    const { decoder: { hidden }, layer } = this.block;
    await this.#watchMeasures(outputs);
    const randoms = windows.map((window) => new Random(recipe.seed, `sample ${layer} ${window}`));
    for (const { name, search, firstIdIn } of this.#searched) {
      const rowsByWindow = windows.map((window, i) => ({ firstId: firstIdIn(window), random: randoms[i] }));
      await search.observe(outputs[name], outputs[`${name}.measures`], rowsByWindow);
    }
    Object.assign(this.#sample, await downloadAll(backend, underPrefix(SAMPLE_PREFIX, outputs)));
    const means = underPrefix(MOMENTS_PREFIX, outputs);
    const meansOf = (i: number): Record<string, Tensor> =>
      mapValues(means, (mean) => backend.rows(mean, i * hidden, (i + 1) * hidden));
    await this.#normMeans.add(...windows.map((_, i) => meansOf(i)));
  }

  /**
   * Returns the arrays of the block's file, the summary of R1's search so far, and the state of the block's R2 search if
   * it has one. Throws on an overflow.
   */
  async finish(): Promise<{ arrays: Arrays; r1Summary: SearchSummary; r2State?: SearchState }> {
    const { run, isShard, r1Search } = this.#context;
    const [, averages, weightNorms, r2State, r1Summary] = await allInTurns(run.backend, [
      () => this.#overflows.check(),
      () => this.#normMeans.settle(),
      () => compute(run.backend, (graph) => readerNorms(graph, this.block)),
      async () => await this.#r2?.search.state(),
      () => r1Search.summary(),
    ]);

    const arrays: Arrays = {};
    const store = (prefix: string, group: Arrays): Arrays => Object.assign(arrays, withPrefix(prefix, group));
    if (r2State) store(R2_PREFIX, isShard ? r2State.arrays : withoutCandidateIds(r2State.arrays));
    store(SAMPLE_PREFIX, this.#sample);
    if (isShard) store(SUMS_PREFIX, averages.sums());
    else store(MOMENTS_PREFIX, averages.means());
    store(MOMENTS_PREFIX, weightNorms);
    return { arrays, r1Summary, r2State };
  }

  [Symbol.dispose](): void {
    this.#resources.dispose();
  }

  /** A GPU adds up what it watches. Its passes differ in their numbers of rows, so it sums over the rows first. */
  async #watchMeasures(outputs: Record<string, Tensor>): Promise<void> {
    const { backend } = this.#context.run;
    const measures: Record<string, Tensor> = {};
    for (const { name } of this.#searched) measures[`blocks.${this.block.layer}.${name}`] = outputs[`${name}.measures`];
    if (!backend.capabilities.slowReadBacks) return await this.#overflows.watch(measures);
    using sums = await backend.run((graph) => mapValues(measures, (measure) => graph.reduce("sum", measure)));
    await this.#overflows.watch(sums);
  }

  #buildGraph(graph: Graph, block: Block, stream: Operand, windows: readonly number[]): Record<string, Operand> {
    const { run, sampleAt } = this.#context;
    const positions = positionsOf(this.#context, windows.length);
    const pass = new BlockPass(graph, withJoinedWindows(graph, { ...block, positions }, windows.length));
    const outputs: Record<string, Operand> = { next: pass.run(stream) };
    if (this.#r2) {
      // R2 rotates one head, so each head of each token is a row.
      const { site } = this.#r2;
      outputs[`${site.name}.input`] = graph.reshape(pass.seen.sites[site.name].input, [-1, valuesPerScale(site)]);
    }
    Object.assign(outputs, r1Activations(graph, block.decoder, pass));
    // A back end without a kernel for the measures computes them in the same graph, while the rows are in its cache.
    for (const { name, initialRotation } of run.backend.measureRows ? [] : this.#searched) {
      outputs[`${name}.measures`] = measureRows(graph, outputs[name], initialRotation);
    }
    if (sampleAt && windows[0] === 0) {
      Object.assign(outputs, withPrefix(SAMPLE_PREFIX, sampleActivations(graph, pass, sampleAt, this.#r2?.site)));
    }
    return { ...outputs, ...withPrefix(MOMENTS_PREFIX, normMeans(graph, pass, windows.length)) };
  }
}

/** The positions of the tokens in a pass over so many windows. */
function positionsOf({ run, positions, windowLength }: CaptureContext, windows: number): Block["positions"] {
  return mapValues(positions, (table) => run.backend.rows(table, 0, windows * windowLength));
}
