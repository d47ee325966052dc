import { firstNonFinite, type NdArray } from "../../../base/array.ts";
import { mapValues, withPrefix } from "../../../base/records.ts";
import { bundle, type Tensor } from "../../../kernels/tensor.ts";
import { compute, evaluate, uploadAll } from "../../../kernels/transfer.ts";
import type { Block } from "../../../models/block.ts";
import { sitesOf } from "../../../models/decoder.ts";
import { BlockPass } from "../../../models/forward.ts";
import type { IntegerGrid } from "../../../models/grids/integer.ts";
import { loadQuantized } from "../../../models/load_block.ts";
import { type BlockNoise, measureNoise } from "../../../models/noise.ts";
import { linearsOf, type Site } from "../../../models/sites.ts";
import { type AdamState, adamStep, parametersOf, type UpdateRule } from "../../backward/adam.ts";
import { Overflows } from "../../overflows.ts";
import type { Run } from "../../run.ts";
import { DENSE, QUANTIZED, type Streams } from "../../streams.ts";
import { Accumulator } from "../accumulator.ts";
import { divergenceError } from "../errors.ts";
import { blockError, type OmniParameters } from "./block_error.ts";
import { absorbTransform, MIN_SCALE } from "./equivalent_transform.ts";
import { initialTransform, updateChannelRanges } from "./initial_transform.ts";
import { initialClipping, quantizeBlock } from "./learned_clipping.ts";

/**
 * Trains one block, so that its output in the quantized model comes close to its output in the dense model.
 *
 * `streams` holds two hidden states for each window, `QUANTIZED` and `DENSE`, which are at first the block's inputs in
 * the two models. `prepare` replaces the dense ones by the block's outputs, which are the targets of `trainEpoch`.
 * `finish` does the same to the quantized ones, so that both are the inputs of the next block.
 */
export class BlockTrainer {
  readonly #run: Run;
  readonly #block: Block;
  readonly #sites: readonly Site[];
  /** It is undefined if the weights are not quantized, and then no clipping is learned. */
  readonly #grid: IntegerGrid | undefined;
  readonly #streams: Streams;

  constructor(run: Run, block: Block, grid: IntegerGrid | undefined, streams: Streams) {
    this.#run = run;
    this.#block = block;
    this.#sites = sitesOf(block.decoder, block.layer);
    this.#grid = grid;
    this.#streams = streams;
  }

  /** Computes the targets, and returns the initial parameters. A run that resumes within this block has both. */
  async prepare(): Promise<OmniParameters> {
    const { backend, model } = this.#run;
    const block = this.#block;
    using channelRanges = new Accumulator();
    await this.#advanceDenseStreams(channelRanges);
    // A shift is folded into biases, which only models with LayerNorm have in every layer.
    const learnsShifts = model.decoder.norm === "layer" && block.scheme.activations !== undefined;
    const parameters = await initialTransform(backend, block, channelRanges.tensors, learnsShifts);
    if (this.#grid) {
      for (const linear of linearsOf(...this.#sites)) {
        const clipping = initialClipping(block.weights[`${linear}.weight`].shape, this.#grid);
        Object.assign(parameters, withPrefix(`${linear}.`, clipping));
      }
    }
    return parameters;
  }

  /** Takes one step of Adam for each window. Returns the new state and the mean loss. Epochs count from 0. */
  async trainEpoch(adam: AdamState, epoch: number, onWindow: () => void): Promise<{ adam: AdamState; loss: number }> {
    const { backend } = this.#run;
    const { windows } = this.#streams;
    let totalLoss = 0;
    for (const window of windows) {
      using input = await this.#streams.get(QUANTIZED, window);
      using target = await this.#streams.get(DENSE, window);
      const example = { input: input.tensor, target: target.tensor };
      const { loss, gradients } = await blockError(backend, this.#block, this.#grid, parametersOf(adam), example);
      const step = epoch * windows.length + window + 1;
      adam = await adamStep(backend, adam, gradients, step, (name) => this.#updateRule(name));
      this.#checkFinite(loss, adam);
      totalLoss += loss;
      onWindow();
    }
    return { adam, loss: totalLoss / windows.length };
  }

  /** Returns the block's unquantized tensors with the learned scales and shifts folded in. */
  transformedTensors(parameters: OmniParameters): Promise<Record<string, NdArray>> {
    return compute(this.#run.backend, (graph, put) => absorbTransform(graph, this.#block, mapValues(parameters, put)));
  }

  /**
   * Computes the next block's inputs in the quantized model, and returns this block's quantization noise. It takes the
   * transformed tensors as they were stored, so that the next block trains on what it will see at inference.
   */
  async finish(storedTensors: Record<string, NdArray>, parameters: OmniParameters): Promise<BlockNoise> {
    const { backend } = this.#run;
    using resources = new DisposableStack();
    const unquantized = resources.use(uploadAll(backend, storedTensors));
    const weights = { ...unquantized };
    if (this.#grid) {
      const quantized = await quantizeBlock(backend, this.#sites, storedTensors, parameters, this.#grid);
      for (const site of this.#sites) {
        const siteWeights = await loadQuantized(backend, site, quantized, this.#block.scheme);
        Object.assign(weights, resources.use(bundle(siteWeights)));
      }
    }
    const trainedBlock = { ...this.#block, weights };
    const noise = await this.#noiseOnFirstWindow(trainedBlock, this.#grid ? unquantized : {});
    await this.#advanceQuantizedStreams(trainedBlock);
    return noise;
  }

  /** Takes the dense hidden states through the unquantized block, and records the range of each input channel. */
  async #advanceDenseStreams(channelRanges: Accumulator): Promise<void> {
    const { backend } = this.#run;
    using overflows = new Overflows(backend);
    for (const window of this.#streams.windows) {
      using input = await this.#streams.get(DENSE, window);
      const { output, ...ranges } = await backend.run<string>((graph) => {
        const pass = new BlockPass(graph, { ...this.#block, scheme: {} });
        const output = pass.run(input.tensor);
        return { output, ...updateChannelRanges(graph, pass, channelRanges.tensors) };
      });
      channelRanges.replace(ranges);
      await overflows.watchActivations(`blocks.${this.#block.layer}.output`, output);
      await this.#streams.put(DENSE, window, output);
    }
    await overflows.check();
  }

  async #advanceQuantizedStreams(trainedBlock: Block): Promise<void> {
    for (const window of this.#streams.windows) {
      using input = await this.#streams.get(QUANTIZED, window);
      const output = await evaluate(this.#run.backend, (graph) => new BlockPass(graph, trainedBlock).run(input.tensor));
      await this.#streams.put(QUANTIZED, window, output);
    }
  }

  async #noiseOnFirstWindow(trainedBlock: Block, unquantized: Record<string, Tensor>): Promise<BlockNoise> {
    using input = await this.#streams.get(QUANTIZED, 0);
    return await measureNoise(this.#run.backend, trainedBlock, unquantized, input.tensor);
  }

  #updateRule(parameter: string): UpdateRule {
    const { learningRate, clipLearningRate } = this.#run.recipe.omniquant;
    if (parameter.endsWith(".upper") || parameter.endsWith(".lower")) return { learningRate: clipLearningRate };
    if (parameter.endsWith(".scale")) return { learningRate, minimum: MIN_SCALE };
    return { learningRate };
  }

  #checkFinite(loss: number, adam: AdamState): void {
    if (Number.isFinite(loss) && Object.values(adam).every(({ data }) => firstNonFinite(data) < 0)) return;
    const flags = "--omni-learning-rate or --omni-clip-learning-rate";
    throw divergenceError(`OmniQuant's block ${this.#block.layer}`, flags);
  }
}
