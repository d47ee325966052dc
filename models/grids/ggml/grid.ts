/** The search for the scales and offsets of ggml's types. */
import type { BlockLayout, IntegerRange } from "../../../formats/ggml.ts";
import type { Backend } from "../../../kernels/backend.ts";
import { clamped, toFloat } from "../../../kernels/floats.ts";
import type { Graph, Operand } from "../../../kernels/graph.ts";
import { F16, listLevels } from "../../../kernels/levels.ts";
import { uploadVector } from "../../../kernels/matrices.ts";
import { bundle, type Tensor, type Tensors } from "../../../kernels/tensor.ts";
import { evaluate } from "../../../kernels/transfer.ts";
import type { ScaleSearch } from "../block_type.ts";
import type { FitOptions, Grid, Scales } from "../grid.ts";
import { LevelGrid, linspace } from "../level_grid.ts";

/**
 * What is cut from either end of a group's range in a type with offsets, in steps between levels. All pairs are tried.
 */
const TRIMS = [0, -0.5, -0.25, 0.25, 0.5, 0.8];
/** With 16 levels or more, a wider range costs so little that it often wins by a lucky fit. */
const WIDE_TRIMS = [0, -0.8, -0.4, 0.3, 0.6, 0.95];
/** A block's factor is tried at these multiples of the least one that reaches its largest scale. */
const FACTOR_TRIALS = linspace(1, 1.3, 32);
/** The sub-scales that are tried, counted from the one at or below the best unconstrained scale or offset. */
const NEIGHBOURS = [0, 1, -1, 2];

/** Puts a vector on the device until the search of a band is over. */
type Upload = (values: number[]) => Tensor;

/**
 * The grid of a `BlockLayout`. Each group first gets its best scale and offset as if any number could be stored: the
 * best of some trials, each refined by least squares. In a type with sub-scales, these then fix each block's f16
 * factors, `blockScales` and `blockOffsets`, and a second search measures the nearby multiples of those factors.
 *
 * The `wide` search also chooses each factor so that the block's best scales happen to lie near its multiples.
 */
export class GgmlGrid extends LevelGrid {
  constructor(
    name: string,
    private readonly layout: BlockLayout,
    private readonly blockBytes: number,
    private readonly search: ScaleSearch = "narrow",
  ) {
    super(name, layout.levels);
  }

  scaleBits([outputs, inputs]: readonly number[]): number {
    const rowBytes = inputs / this.layout.blockSize * this.blockBytes;
    return outputs * (8 * rowBytes - this.bits * inputs);
  }

  fit(backend: Backend, weight: Tensor, options: FitOptions = {}): Promise<Scales> {
    return this.searchBands(backend, weight, options, (band, importance) => this.fitBand(backend, band, importance));
  }

  readonly fitBlock: Grid["fitBlock"] = async (backend, block, options) => {
    const search = (band: Tensor, importance: Tensor): Promise<Tensors> => this.fitBand(backend, band, importance);
    return this.rounderWith(backend, await this.searchBandsOnDevice(backend, block, options, search), block.shape[1]);
  };

  /** Searches for the scales of some rows of a weight. */
  protected async fitBand(backend: Backend, weight: Tensor, importance: Tensor): Promise<Tensors> {
    const { levels, hasOffsets, subScales } = this.layout;
    using uploads = new DisposableStack();
    const upload: Upload = (values) => uploads.use(uploadVector(backend, values));
    const bestOf = ({ scales, offsets }: Tensors, refine: boolean): ReturnType<Backend["fitLevels"]> =>
      backend.fitLevels({ weight, importance, scales, offsets, levels, refine });

    using trials = await backend.run((graph) => {
      const groups = graph.reshape(weight, [-1, this.layout.groupSize]);
      return hasOffsets ? this.#offsetTrials(graph, upload, groups) : this.#symmetricTrials(graph, upload, groups);
    });
    using ideal = await bestOf(trials, true);
    if (!subScales) {
      return await backend.run((graph): Record<string, Operand> => {
        const scales = toFloat(graph, ideal.scales, F16);
        return hasOffsets ? { scales, offsets: toFloat(graph, ideal.offsets, F16) } : { scales };
      });
    }

    using factors = bundle<string>({ scales: await this.#blockFactors(backend, upload, ideal.scales, subScales) });
    if (hasOffsets) factors.offsets = await this.#blockFactors(backend, upload, ideal.offsets, subScales);
    using storable = await backend.run((graph) => this.#storableTrials(graph, upload, ideal, factors, subScales));
    using best = await bestOf(storable, false);
    return await backend.run((): Record<string, Operand> => {
      const scales = { scales: best.scales, blockScales: storable.blockScales };
      return hasOffsets ? { ...scales, offsets: best.offsets, blockOffsets: storable.blockOffsets } : scales;
    });
  }

  /**
   * Trial scales `[groups, trials]` for a type without offsets. A scale may have either sign. The level that is
   * farthest from zero is the lowest, so most trials put a group's extreme value near that level, and the rest near the
   * highest.
   */
  #symmetricTrials(graph: Graph, upload: Upload, groups: Operand): Record<string, Operand> {
    const levels = listLevels(this.levels);
    const lowest = levels[0];
    const highest = levels.at(-1)!;
    const relativeGap = (levels[1] - lowest) / -lowest;
    const factors = (count: number): number[] => linspace(1 - relativeGap, 1 + Math.min(3 * relativeGap, 0.25), count);
    const towardLowest = factors(16).map((factor) => factor / lowest);
    const towardHighest = factors(8).map((factor) => factor / highest);
    return { scales: graph.mul(extremesOf(graph, groups), upload([...towardLowest, ...towardHighest])) };
  }

  /**
   * Trial scales and offsets `[groups, trials]`. Each trial spans the group's range and zero, less a pair of `TRIMS`.
   */
  #offsetTrials(graph: Graph, upload: Upload, groups: Operand): Record<string, Operand> {
    const highest = listLevels(this.levels).at(-1)!;
    const belowZero = graph.binary("max", graph.unary("neg", graph.reduce("min", groups)), 0);
    const aboveZero = graph.binary("max", graph.reduce("max", groups), 0);
    const step = graph.div(graph.add(aboveZero, belowZero), highest);
    const cuts = this.search === "wide" && this.bits >= 4 ? WIDE_TRIMS : TRIMS;
    const trims = cuts.flatMap((low) => cuts.map((high) => ({ low, high })));
    const scales = graph.mul(step, upload(trims.map(({ low, high }) => 1 - (low + high) / highest)));
    const offsets = graph.sub(belowZero, graph.mul(step, upload(trims.map(({ low }) => low))));
    return { scales, offsets: graph.binary("max", offsets, 0) };
  }

  /**
   * Each block's factor `[blocks, 1]` for the groups' `ideal` scales or offsets, before it is rounded to f16. Choosing
   * it is the same problem as choosing a group's scale, with the sub-scales in the place of the levels.
   */
  async #blockFactors(backend: Backend, upload: Upload, ideal: Tensor, subScales: IntegerRange): Promise<Tensor> {
    const groups = this.layout.blockSize / this.layout.groupSize;
    const leastFactors = (graph: Graph): Operand => {
      const byBlock = graph.reshape(ideal, [-1, groups]);
      return subScales.low < 0
        ? graph.div(extremesOf(graph, byBlock), subScales.low)
        : graph.div(graph.reduce("max", byBlock), subScales.high);
    };
    if (this.search === "narrow") return await evaluate(backend, leastFactors);
    using problem = await backend.run((graph) => ({
      weight: graph.reshape(ideal, [-1, groups]),
      scales: graph.mul(leastFactors(graph), upload(FACTOR_TRIALS)),
    }));
    const importance = upload(new Array(groups).fill(1));
    const best = await backend.fitLevels({ ...problem, importance, levels: subScales, refine: true });
    using _offsets = best.offsets;
    return best.scales;
  }

  /** Each block's factors in f16, and trials that are multiples of them near the `ideal` scales and offsets. */
  #storableTrials(
    graph: Graph,
    upload: Upload,
    ideal: Record<"scales" | "offsets", Operand>,
    exactFactors: Tensors,
    { low, high }: IntegerRange,
  ): Record<string, Operand> {
    const { groupSize, blockSize, hasOffsets } = this.layout;
    const trialsNear = (name: "scales" | "offsets", steps: number[]): Record<"factors" | "trials", Operand> => {
      const byBlock = graph.reshape(ideal[name], [-1, blockSize / groupSize]);
      const exact = graph.reshape(exactFactors[name], [-1, 1]);
      // A factor is rounded away from zero, so that it is never 0, and does not fall short where f16 has few bits left.
      const sign = graph.sub(1, graph.mul(graph.binary("less", exact, 0), 2));
      const factors = toFloat(graph, graph.add(exact, graph.mul(sign, 0.51 * F16.least)), F16);
      const floors = graph.reshape(graph.unary("round", graph.sub(graph.div(byBlock, factors), 0.5)), [-1, 1]);
      const subScales = clamped(graph, graph.add(clamped(graph, floors, low, high), upload(steps)), low, high);
      const trials = graph.mul(graph.reshape(subScales, [byBlock.shape[0], -1]), factors);
      return { factors, trials: graph.reshape(trials, [-1, steps.length]) };
    };
    if (!hasOffsets) {
      const scales = trialsNear("scales", NEIGHBOURS);
      return { blockScales: scales.factors, scales: scales.trials };
    }
    const pairs = NEIGHBOURS.flatMap((offset) => NEIGHBOURS.map((scale) => ({ scale, offset })));
    const scales = trialsNear("scales", pairs.map(({ scale }) => scale));
    const offsets = trialsNear("offsets", pairs.map(({ offset }) => offset));
    return {
      blockScales: scales.factors,
      scales: scales.trials,
      blockOffsets: offsets.factors,
      offsets: offsets.trials,
    };
  }
}

/** The element of each row that is farthest from zero, with its sign. */
function extremesOf(graph: Graph, rows: Operand): Operand {
  const belowZero = graph.unary("neg", graph.reduce("min", rows));
  const aboveZero = graph.reduce("max", rows);
  const magnitude = graph.binary("max", belowZero, aboveZero);
  const sign = graph.sub(1, graph.mul(graph.binary("less", aboveZero, belowZero), 2));
  return graph.mul(magnitude, sign);
}
