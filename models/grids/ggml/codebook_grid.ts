/** The search for scales, and the rounding, of ggml's types with a codebook. */
import { type NdArray, range } from "../../../base/array.ts";
import { CODEBOOK_BLOCK, type CodebookLayout } from "../../../formats/ggml_codebook.ts";
import type { Backend } from "../../../kernels/backend.ts";
import { CODEWORD_TRIALS, type CodewordColumns, RUN_LENGTH } from "../../../kernels/codebook.ts";
import { clamped, toFloat } from "../../../kernels/floats.ts";
import type { Graph, Operand } from "../../../kernels/graph.ts";
import { F16 } from "../../../kernels/levels.ts";
import { uploadVector } from "../../../kernels/matrices.ts";
import { bundle, type Tensor, type Tensors } from "../../../kernels/tensor.ts";
import { evaluate } from "../../../kernels/transfer.ts";
import type { BlockRounder, FitOptions, Grid, Scales } from "../grid.ts";
import { LevelGrid } from "../level_grid.ts";

/** The largest sub-scale. A group's scale is 2 s + 1 times its block's step. */
const MAX_SUB_SCALE = 15;
/** A block's largest scale lies this far above its largest estimate, so that every group has trials on both sides. */
const HEADROOM = 1.15;

/**
 * The grid of a `CodebookLayout`. Each weight has a code for its own level, as in any `LevelGrid`, but the levels of a
 * run are chosen together, so that they spell codewords. A group's best scale is estimated from its size, the largest
 * estimate fixes the block's f16 factor in `blockScales`, and the search measures the storable scales nearby.
 */
export class CodebookGrid extends LevelGrid {
  readonly runLength = RUN_LENGTH;
  readonly #codewords: NdArray;
  readonly #evenSigns: boolean;

  /** Under its best scale, a group's levels usually have a quartic mean near `typicalLevel`. */
  constructor(name: string, private readonly layout: CodebookLayout, private readonly typicalLevel: number) {
    const { magnitudes, codewords, blockBytes, signs } = layout;
    const table = [...magnitudes.map((magnitude) => -magnitude).reverse(), ...magnitudes];
    super(name, { table }, Math.floor(8 * blockBytes / CODEBOOK_BLOCK));
    const data = Float32Array.from(codewords.flat(), (index) => magnitudes[index]);
    this.#codewords = { data, shape: [codewords.length, codewords[0].length] };
    this.#evenSigns = signs(0).bits < RUN_LENGTH;
  }

  scaleBits([outputs, inputs]: readonly number[]): number {
    return outputs * inputs * (8 * this.layout.blockBytes / CODEBOOK_BLOCK - this.bits);
  }

  fit(backend: Backend, weight: Tensor, options: FitOptions = {}): Promise<Scales> {
    return this.searchBands(backend, weight, options, (band, importance) => this.#fitBand(backend, band, importance));
  }

  readonly fitBlock: Grid["fitBlock"] = async (backend, block, options) => {
    const search = (band: Tensor, importance: Tensor): Promise<Tensors> => this.#fitBand(backend, band, importance);
    return this.rounderWith(backend, await this.searchBandsOnDevice(backend, block, options, search));
  };

  protected override rounderWith(backend: Backend, byGroup: Tensors): BlockRounder {
    return {
      scales: byGroup,
      round: (columns, inputs) => this.#roundColumns(backend, columns, byGroup.scales, inputs),
      nearest: async (targets, first, options) => {
        const inputs = range(targets.shape[0]).map((i) => first + i);
        using importance = uploadVector(backend, inputs.map((input) => options.importance?.[input] ?? 1));
        return await this.#roundColumns(backend, { targets, weights: targets, importance }, byGroup.scales, inputs);
      },
      [Symbol.dispose]: () => byGroup[Symbol.dispose](),
    };
  }

  /** Rounds the `columns` of some `inputs`, which must be whole runs, under the scales `byGroup`. */
  async #roundColumns(
    backend: Backend,
    columns: Pick<CodewordColumns, "targets" | "weights" | "feedback" | "importance">,
    byGroup: Tensor,
    inputs: readonly number[],
  ): Promise<Tensors<"codes" | "errors">> {
    using groups = uploadVector(backend, inputs.map((input) => Math.floor(input / this.layout.groupSize)));
    using scales = await evaluate(backend, (graph) => graph.gather(byGroup, groups));
    using codewords = backend.upload(this.#codewords);
    const rounded = await backend.roundCodewords({ ...columns, scales, codewords, evenSigns: this.#evenSigns });
    using levels = rounded.levels;
    // In every table the k-th magnitude lies near 2 k + 1 times the first, so this gives each level's code.
    const spacing = 2 * this.layout.magnitudes[0];
    const codes = await evaluate(backend, (graph) => graph.unary("round", graph.sub(graph.div(levels, spacing), 0.5)));
    return bundle({ codes, errors: rounded.errors });
  }

  async #fitBand(backend: Backend, weight: Tensor, importance: Tensor): Promise<Tensors> {
    using steps = uploadVector(backend, range(CODEWORD_TRIALS));
    using codewords = backend.upload(this.#codewords);
    const { blockScales, trials } = await backend.run((graph) =>
      this.#storableTrials(graph, this.#estimates(graph, weight, importance), steps)
    );
    using _trials = trials;
    const search = { weight, importance, scales: trials, codewords, evenSigns: this.#evenSigns };
    return bundle<string>({ scales: await backend.fitCodewords(search), blockScales });
  }

  /**
   * Estimates the best scale of each group, as `[blocks, groups in a block]`. The weighted quartic mean comes within
   * about 15% of it, and closer than the root mean square does.
   */
  #estimates(graph: Graph, weight: Tensor, importance: Tensor): Operand {
    const { groupSize } = this.layout;
    const groups = graph.reshape(weight, [weight.shape[0], -1, groupSize]);
    const factors = graph.add(graph.reshape(importance, [-1, groupSize]), 1e-20);
    // Dividing by the largest magnitude keeps the fourth powers within the range of f32.
    const largest = graph.binary("max", graph.reduce("max", graph.unary("abs", groups)), 1e-30);
    const relative = graph.div(groups, largest);
    const squares = graph.mul(relative, relative);
    const sums = graph.reduce("sum", graph.mul(graph.mul(squares, squares), factors));
    const quarticMean = graph.unary("sqrt", graph.unary("sqrt", graph.div(sums, graph.reduce("sum", factors))));
    const estimates = graph.div(graph.mul(quarticMean, largest), this.typicalLevel);
    return graph.reshape(estimates, [-1, CODEBOOK_BLOCK / groupSize]);
  }

  /** Each block's f16 factor, and for each group the storable scales around its estimate. `steps` counts from 0. */
  #storableTrials(graph: Graph, estimates: Operand, steps: Tensor): Record<"blockScales" | "trials", Operand> {
    const { unit } = this.layout;
    const exact = graph.mul(graph.reduce("max", estimates), HEADROOM / (2 * MAX_SUB_SCALE + 1) / unit);
    const blockScales = toFloat(graph, exact, F16);
    const blockStep = graph.mul(blockScales, unit);
    const multiples = graph.div(estimates, graph.binary("max", blockStep, unit * F16.least));
    const centred = graph.unary("round", graph.div(graph.sub(multiples, CODEWORD_TRIALS), 2));
    const firstSubScales = clamped(graph, centred, 0, MAX_SUB_SCALE + 1 - CODEWORD_TRIALS);
    const subScales = graph.add(graph.reshape(firstSubScales, [-1, 1]), steps);
    const oddMultiples = graph.reshape(graph.add(graph.mul(subScales, 2), 1), [estimates.shape[0], -1]);
    return { blockScales, trials: graph.reshape(graph.mul(oddMultiples, blockStep), [-1, CODEWORD_TRIALS]) };
  }
}
