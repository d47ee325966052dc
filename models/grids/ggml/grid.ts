/** The search for the scales and offsets of ggml's types. */
import type { BlockLayout } from "../../../formats/ggml.ts";
import type { Backend } from "../../../kernels/backend.ts";
import { toFloat } from "../../../kernels/floats.ts";
import type { Graph, Operand } from "../../../kernels/graph.ts";
import { F16, listLevels } from "../../../kernels/levels.ts";
import { uploadVector } from "../../../kernels/matrices.ts";
import type { Tensor, Tensors } from "../../../kernels/tensor.ts";
import type { ScaleSearch } from "../block_type.ts";
import type { FitOptions, Grid, Scales } from "../grid.ts";
import { LevelGrid } from "../level_grid.ts";
import { type SearchSettings, searchSettings } from "./searches.ts";
import { extremesOf, SubScaleSearch } from "./sub_scales.ts";

/** Puts a vector on the device until the search of a band is over. */
type Upload = (values: readonly number[]) => Tensor;

/**
 * The grid of a `BlockLayout`. Each group first gets its best scale and offset as if any number could be stored: the
 * best of some trials, each refined by least squares. In a type with sub-scales, these then fix each block's f16
 * factors, `blockScales` and `blockOffsets`, and a second search measures the nearby multiples of those factors.
 */
export class GgmlGrid extends LevelGrid {
  readonly #settings: SearchSettings;

  constructor(
    name: string,
    private readonly layout: BlockLayout,
    private readonly blockBytes: number,
    search: ScaleSearch = "narrow",
  ) {
    super(name, layout.levels);
    this.#settings = searchSettings(search, layout);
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

    using trials = await backend.run((graph): Record<string, Operand> => {
      const groups = graph.reshape(weight, [-1, this.layout.groupSize]);
      if (hasOffsets) return this.#offsetTrials(graph, upload, groups);
      return { scales: graph.mul(extremesOf(graph, groups), upload(this.#settings.scaleTrials)) };
    });
    using ideal = await bestOf(trials, true);
    if (!subScales) {
      return await backend.run((graph): Record<string, Operand> => {
        const scales = toFloat(graph, ideal.scales, F16);
        return hasOffsets ? { scales, offsets: toFloat(graph, ideal.offsets, F16) } : { scales };
      });
    }

    using subScaleSearch = new SubScaleSearch(backend, this.layout, this.#settings);
    using storable = await subScaleSearch.trials(ideal, importance);
    using best = await bestOf(storable, false);
    return await backend.run((): Record<string, Operand> => {
      const scales = { scales: best.scales, blockScales: storable.blockScales };
      return hasOffsets ? { ...scales, offsets: best.offsets, blockOffsets: storable.blockOffsets } : scales;
    });
  }

  /** Trial scales and offsets `[groups, trials]`. Each trial spans the group's range and zero, less a pair of trims. */
  #offsetTrials(graph: Graph, upload: Upload, groups: Operand): Record<string, Operand> {
    const highest = listLevels(this.levels).at(-1)!;
    const belowZero = graph.binary("max", graph.unary("neg", graph.reduce("min", groups)), 0);
    const aboveZero = graph.binary("max", graph.reduce("max", groups), 0);
    const step = graph.div(graph.add(aboveZero, belowZero), highest);
    const cuts = this.#settings.trims;
    const trims = cuts.flatMap((low) => cuts.map((high) => ({ low, high })));
    const scales = graph.mul(step, upload(trims.map(({ low, high }) => 1 - (low + high) / highest)));
    const offsets = graph.sub(belowZero, graph.mul(step, upload(trims.map(({ low }) => low))));
    return { scales, offsets: graph.binary("max", offsets, 0) };
  }
}
