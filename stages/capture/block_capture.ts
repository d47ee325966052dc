import type { NdArray } from "../../base/array.ts";
import { Random } from "../../base/random.ts";
import { underPrefix, withPrefix } from "../../base/records.ts";
import { TensorAverages } from "../../kernels/averages.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import type { Tensor, Tensors } from "../../kernels/tensor.ts";
import { compute, downloadAll } from "../../kernels/transfer.ts";
import type { Block } from "../../models/block.ts";
import { BlockPass } from "../../models/forward.ts";
import { r2, r2Site } from "../../models/rotations/names.ts";
import { type Attention, type Site, valuesPerScale } from "../../models/sites.ts";
import { loadDenseBlock } from "../arithmetic.ts";
import type { Arrays } from "../arrays.ts";
import { Overflows } from "../overflows.ts";
import type { Run } from "../run.ts";
import { MOMENTS_PREFIX, R2_PREFIX, SAMPLE_PREFIX, SUMS_PREFIX } from "./artifact.ts";
import { normMeans, readerNorms } from "./norm_means.ts";
import { type FirstR1Id, r1ActivationNames, r1Activations } from "./r1_activations.ts";
import { sampleActivations } from "./sample.ts";
import { measureRows, type Search, type SearchState, withoutCandidateIds } from "./search.ts";
import type { SearchFactory } from "./search_factory.ts";

/** What all blocks of one capture share. */
export interface CaptureContext {
  readonly run: Run;
  /** Whether this capture is a shard, which must also store what merging needs. */
  readonly isShard: boolean;
  readonly positions: Block["positions"];
  /** The `samplePositions`, if the recipe needs a sample of ordinary activations. */
  readonly sampleAt?: Tensor;
  readonly searchFactory: SearchFactory;
  readonly r1Search: Search;
  readonly initialR1: Tensors;
  readonly firstR1Id: FirstR1Id;
}

/** The search for a block's R2, in the input of o. */
interface R2Capture {
  readonly site: Site<Attention>;
  readonly initialRotation: Tensors;
  readonly search: Search;
}

/** Captures one block. Call `forward` and then `record` for each window, and `finish` after the last. */
export class BlockCapture implements Disposable {
  readonly block: Block;
  readonly #context: CaptureContext;
  readonly #resources: DisposableStack;
  readonly #r2: R2Capture | undefined;
  readonly #normMeans: TensorAverages;
  readonly #overflows: Overflows;
  readonly #sample: Record<string, NdArray> = {};

  private constructor(context: CaptureContext, block: Block, resources: DisposableStack) {
    const { run, searchFactory } = context;
    this.#context = context;
    this.block = block;
    const site = r2Site(block.decoder, block.layer);
    if (site) {
      const initialRotation = resources.use(searchFactory.uploadInitialRotation(r2(block.layer)));
      this.#r2 = { site, initialRotation, search: resources.use(searchFactory.forR2(site.producer)) };
    }
    this.#normMeans = resources.use(new TensorAverages(run.backend));
    this.#overflows = resources.use(new Overflows(run.backend));
    this.#resources = resources.move();
  }

  /** Loads the block's weights, which stay on the device until this is disposed. */
  static async open(context: CaptureContext, layer: number): Promise<BlockCapture> {
    const { run, positions } = context;
    using resources = new DisposableStack();
    const weights = resources.use(await loadDenseBlock(run, layer));
    return new BlockCapture(context, { decoder: run.model.decoder, layer, weights, scheme: {}, positions }, resources);
  }

  /**
   * Runs one window's residual stream through the block. Returns the stream after the block as `next`, beside the
   * tensors that `record` takes. `window` is the window's number in the whole text, and `block` may be the same block
   * with that window's routing. Several calls may run at once.
   */
  forward(stream: Tensor, window: number, block: Block = this.block): Promise<Tensors> {
    return this.#context.run.backend.run((graph) => this.#buildGraph(graph, block, stream, window));
  }

  /** Gives one window's activations to the searches and the averages. Windows must be recorded in their order. */
  async record(outputs: Record<string, Tensor>, window: number): Promise<void> {
    const { run, r1Search, firstR1Id } = this.#context;
    const { decoder, layer } = this.block;
    const batches: { name: string; search: Search; firstId: number }[] = [];
    if (this.#r2) {
      const { site, search } = this.#r2;
      const name = `${site.name}.input`;
      const rowsPerWindow = outputs[name].shape[0];
      batches.push({ name, search, firstId: window * rowsPerWindow });
    }
    for (const name of r1ActivationNames(decoder, layer)) {
      batches.push({ name, search: r1Search, firstId: firstR1Id(layer, window, name) });
    }

    const watched = batches.map(({ name }) => [`blocks.${layer}.${name}`, outputs[`${name}.measures`]]);
    await this.#overflows.watch(Object.fromEntries(watched));
    const random = new Random(run.recipe.seed, `sample ${layer} ${window}`);
    for (const { name, search, firstId } of batches) {
      await search.observe(outputs[name], outputs[`${name}.measures`], random, firstId);
    }
    Object.assign(this.#sample, await downloadAll(run.backend, underPrefix(SAMPLE_PREFIX, outputs)));
    await this.#normMeans.add(underPrefix(MOMENTS_PREFIX, outputs));
  }

  /** Returns the arrays of the block's file, and the state of its R2 search if it has one. Throws on an overflow. */
  async finish(): Promise<{ arrays: Arrays; r2State?: SearchState }> {
    const { run, isShard } = this.#context;
    await this.#overflows.check();
    const averages = await this.#normMeans.settle();
    const weightNorms = await compute(run.backend, (graph) => readerNorms(graph, this.block));
    const r2State = await this.#r2?.search.state();

    const arrays: Arrays = {};
    const store = (prefix: string, group: Arrays): Arrays => Object.assign(arrays, withPrefix(prefix, group));
    if (r2State) store(R2_PREFIX, isShard ? r2State.arrays : withoutCandidateIds(r2State.arrays));
    store(SAMPLE_PREFIX, this.#sample);
    if (isShard) store(SUMS_PREFIX, averages.sums());
    else store(MOMENTS_PREFIX, averages.means());
    store(MOMENTS_PREFIX, weightNorms);
    return { arrays, r2State };
  }

  [Symbol.dispose](): void {
    this.#resources.dispose();
  }

  #buildGraph(graph: Graph, block: Block, stream: Operand, window: number): Record<string, Operand> {
    const { initialR1, sampleAt } = this.#context;
    const pass = new BlockPass(graph, block);
    const outputs: Record<string, Operand> = { next: pass.run(stream) };
    const addForSearch = (name: string, rows: Operand, initialRotation: Record<string, Operand>): void => {
      outputs[name] = rows;
      outputs[`${name}.measures`] = measureRows(graph, rows, initialRotation);
    };
    if (this.#r2) {
      // R2 rotates one head, so each head of each token is a row.
      const { site, initialRotation } = this.#r2;
      const heads = graph.reshape(pass.seen.sites[site.name].input, [-1, valuesPerScale(site)]);
      addForSearch(`${site.name}.input`, heads, initialRotation);
    }
    for (const [name, rows] of Object.entries(r1Activations(graph, this.block.decoder, pass))) {
      addForSearch(name, rows, initialR1);
    }
    if (sampleAt && window === 0) {
      Object.assign(outputs, withPrefix(SAMPLE_PREFIX, sampleActivations(graph, pass, sampleAt, this.#r2?.site)));
    }
    return { ...outputs, ...withPrefix(MOMENTS_PREFIX, normMeans(graph, pass)) };
  }
}
