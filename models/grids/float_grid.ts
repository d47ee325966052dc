/** Weights and activations as small floats with a scale for each group, as in NVFP4, MXFP4 and FP8. */
import type { Backend } from "../../kernels/backend.ts";
import { peakOf, peaksOf, toFloat } from "../../kernels/floats.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import type { FloatFormat } from "../../kernels/levels.ts";
import { uploadVector } from "../../kernels/matrices.ts";
import type { Tensor, Tensors } from "../../kernels/tensor.ts";
import { compute } from "../../kernels/transfer.ts";
import type { FitOptions, Scales } from "./grid.ts";
import { LevelGrid } from "./level_grid.ts";

/** A number far below any scale that matters, which is still safe to divide by. */
export const TINY = 2 ** -100;

/** A small float type, and how its numbers are grouped under scales. */
export interface FloatGroups {
  readonly levels: FloatFormat;
  /** The number of inputs that share a scale, or null for a whole row. */
  readonly groupSize: number | null;
}

/** How a float format chooses the scales of weights. */
export interface FloatScaling extends FloatGroups {
  /** The bits of one stored scale. */
  readonly scaleBits: number;
  /** The search tries each group's usual scale times each of these. They rise if there is a `globalScaleFor`. */
  readonly trialFactors: readonly number[];
  /** Present if scales are stored times one factor for the whole weight. It gives that for values of up to `peak`. */
  globalScaleFor?(peak: number): number;
  /** Gives the scales to try, `[groups, trials]`. Each must be a scale that the format can store exactly. */
  trialScales(graph: Graph, inputs: TrialInputs): Operand;
}

/** What trial scales are made from. */
export interface TrialInputs {
  /** The largest magnitude in each group, `[groups, 1]`. */
  readonly peaks: Operand;
  /** The `trialFactors`. */
  readonly factors: Operand;
  /** The weight's global scale, or 1 if the format has none. */
  readonly globalScale: Operand;
}

/** The grid of a float format. If that has a global scale, the `Scales` hold it as `global`, `[1, out]`. */
export class FloatGrid extends LevelGrid {
  constructor(name: string, readonly scaling: FloatScaling) {
    super(name, scaling.levels);
  }

  scaleBits([outputs, inputs]: readonly number[]): number {
    const { scaleBits, groupSize } = this.scaling;
    return outputs * scaleBits * inputs / (groupSize ?? inputs);
  }

  async fit(backend: Backend, weight: Tensor, options: FitOptions = {}): Promise<Scales> {
    const { scaling } = this;
    const { levels, groupSize } = scaling;
    const [outputs, inputs] = weight.shape;
    const global = await this.#globalScaleOf(backend, weight);
    using factors = uploadVector(backend, scaling.trialFactors);
    using globalScale = uploadVector(backend, [global ?? 1]);
    const scales = await this.searchBands(backend, weight, options, async (band, importance): Promise<Tensors> => {
      using trials = await backend.run((graph) => {
        const peaks = peaksOf(graph, band, groupSize ?? inputs);
        return { scales: scaling.trialScales(graph, { peaks, factors, globalScale }) };
      });
      using best = await backend.fitLevels({ weight: band, importance, scales: trials.scales, levels, refine: false });
      return await backend.run((): Record<string, Operand> => ({ scales: best.scales }));
    });
    if (global === undefined) return scales;
    return { ...scales, global: { data: new Float32Array(outputs).fill(global), shape: [1, outputs] } };
  }

  /** The global scale leaves room for the largest trial in the group with the largest weight. */
  async #globalScaleOf(backend: Backend, weight: Tensor): Promise<number | undefined> {
    const { scaling } = this;
    if (!scaling.globalScaleFor) return undefined;
    const { peak } = await compute(backend, (graph) => ({ peak: peakOf(graph, weight) }));
    return scaling.globalScaleFor(scaling.trialFactors.at(-1)! * peak.data[0]);
  }
}

/**
 * Trial scales for a format that stores scales as floats of `scaleType`, from `minScale` upward. A group's usual scale
 * takes its peak to the largest of the `levels`.
 */
export function floatTrialScales(
  graph: Graph,
  { peaks, factors, globalScale }: TrialInputs,
  { levels, scaleType, minScale }: { levels: FloatFormat; scaleType: FloatFormat; minScale: number },
): Operand {
  const exact = graph.mul(graph.mul(graph.div(peaks, levels.largest), globalScale), factors);
  const stored = graph.binary("max", toFloat(graph, exact, scaleType), minScale);
  return graph.div(stored, globalScale);
}

/**
 * Quantizes and dequantizes `x` `[tokens, width]`. `scalesFor` gives the groups' scales from their largest magnitudes.
 */
export function roundToFloats(
  graph: Graph,
  x: Operand,
  { levels, groupSize }: FloatGroups,
  scalesFor: (peaks: Operand) => Operand,
): Operand {
  const width = x.shape[1];
  const groups = graph.reshape(x, [-1, groupSize ?? width]);
  const peaks = peaksOf(graph, groups, groups.shape[1]);
  const scales = graph.binary("max", scalesFor(peaks), TINY);
  const rounded = toFloat(graph, graph.div(groups, scales), levels);
  return graph.reshape(graph.mul(rounded, scales), [-1, width]);
}
