/** Integer weights as vLLM's kernels take them: with scales of 16 bits and no zero points. */
import { type IntegerRange, signed } from "../../formats/ggml.ts";
import type { Backend } from "../../kernels/backend.ts";
import { toFloat } from "../../kernels/floats.ts";
import type { Operand } from "../../kernels/graph.ts";
import { F16_AND_BF16 } from "../../kernels/levels.ts";
import { uploadVector } from "../../kernels/matrices.ts";
import type { Tensor, Tensors } from "../../kernels/tensor.ts";
import type { FitOptions, Grid, Integers, QuantizedWeight, Scales, Uniform } from "./grid.ts";
import { LevelGrid, linspace } from "./level_grid.ts";

/** The search tries each of these times the least scale that clips no weight of a group. */
const TRIAL_FACTORS = linspace(0.72, 1.1, 20);

/**
 * Signed integers with a scale for every `groupSize` inputs, or for each row if that is null. Unlike `IntegerGrid`, it
 * weighs each input by its importance in the search for scales, and needs groups that divide the rows.
 *
 * There is one more level below zero than above. With `signsScales`, a group whose peak is positive gets a negative
 * scale, which puts that peak on the longer side. At 4 bits, that removes a tenth of the squared error.
 */
export class SymmetricGrid extends LevelGrid {
  declare readonly levels: IntegerRange;
  readonly uniform: Uniform;
  readonly fitBlock: Grid["fitBlock"];

  constructor(bits: number, readonly groupSize: number | null, readonly signsScales = false) {
    super(`int${bits}`, signed(bits));
    this.uniform = { bits, groupSize, symmetric: true, integersOf };
    if (groupSize === null) return;
    this.fitBlock = async (backend, block, options) => {
      const search = (band: Tensor, importance: Tensor): Promise<Tensors> => this.#fitBand(backend, band, importance);
      return this.rounderWith(backend, await this.searchBandsOnDevice(backend, block, options, search), block.shape[1]);
    };
  }

  scaleBits([outputs, inputs]: readonly number[]): number {
    return 16 * outputs * inputs / (this.groupSize ?? inputs);
  }

  fit(backend: Backend, weight: Tensor, options: FitOptions = {}): Promise<Scales> {
    return this.searchBands(backend, weight, options, (band, importance) => this.#fitBand(backend, band, importance));
  }

  /** Each trial is refined by least squares. The best is then rounded, since a consumer casts it to the model's type. */
  async #fitBand(backend: Backend, weight: Tensor, importance: Tensor): Promise<Tensors> {
    const { levels } = this;
    using factors = uploadVector(backend, TRIAL_FACTORS);
    using trials = await backend.run((graph) => {
      const groups = graph.reshape(weight, [-1, this.groupSize ?? weight.shape[1]]);
      const [lowest, highest] = [graph.reduce("min", groups), graph.reduce("max", groups)];
      const isFlipped = this.signsScales ? graph.binary("less", graph.unary("neg", lowest), highest) : 0;
      const signs = graph.sub(1, graph.mul(isFlipped, 2));
      const ends = [graph.mul(lowest, signs), graph.mul(highest, signs)] as const;
      const forLowest = graph.div(graph.binary("min", ...ends), levels.low);
      const forHighest = graph.div(graph.binary("max", ...ends), levels.high);
      const covering = graph.binary("max", graph.binary("max", forLowest, forHighest), F16_AND_BF16.least);
      return { scales: graph.mul(graph.mul(covering, signs), factors), signs };
    });
    using best = await backend.fitLevels({ weight, importance, scales: trials.scales, levels, refine: true });
    return await backend.run((graph): Record<string, Operand> => {
      const magnitudes = toFloat(graph, graph.mul(best.scales, trials.signs), F16_AND_BF16);
      return { scales: graph.mul(graph.binary("max", magnitudes, F16_AND_BF16.least), trials.signs) };
    });
  }
}

/** A stored weight does not name its size of group, which follows from the shape of its scales. */
function integersOf({ grid, codes, scales: { scales } }: QuantizedWeight): Integers {
  const zeros = { data: new Float32Array(scales.data.length), shape: scales.shape };
  return { bits: grid.bits, groupSize: codes.shape[0] / scales.shape[0], codes, scales, zeros };
}
