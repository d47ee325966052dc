/** NVFP4, MXFP4 and FP8, for weights and for activations, as compressed-tensors and vLLM define them. */
import type { Backend } from "../../kernels/backend.ts";
import { clamped, peakOf, peaksOf, toFloat } from "../../kernels/floats.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import { E2M1, E4M3, type FloatFormat } from "../../kernels/levels.ts";
import { uploadVector } from "../../kernels/matrices.ts";
import type { Tensor, Tensors } from "../../kernels/tensor.ts";
import { compute } from "../../kernels/transfer.ts";
import type { FitOptions, Scales } from "./grid.ts";
import { evenly, LevelGrid } from "./level_grid.ts";

/** Each type's levels, the inputs that share a scale (null for all), and the factors by which the search varies that. */
export const FLOAT_GRIDS = {
  nvfp4: { levels: E2M1, group: 16, factors: evenly(0.85, 1.55, 12) },
  mxfp4: { levels: E2M1, group: 32, factors: [1, 2, 0.5, 0.25] },
  fp8: { levels: E4M3, group: null, factors: evenly(1, 1.94, 16) },
} as const;

/** The name of a type. */
export type FloatGridName = keyof typeof FLOAT_GRIDS;

/** Whether `--grid` names one. */
export function isFloatGrid(grid: string | undefined): grid is FloatGridName {
  return grid !== undefined && grid in FLOAT_GRIDS;
}

/** The numbers that f16 and bf16 both hold, since a consumer casts FP8's scales to the model's type. */
const IN_BOTH: FloatFormat = { mantissa: 7, least: 2 ** -24, largest: 65280 };
/** The least normal E4M3. Not all of vLLM's kernels read a smaller scale of a weight. */
const LEAST_NORMAL = 2 ** -6;
/** Far below any scale that matters, and still safe to divide by. */
const TINY = 2 ** -100;

/**
 * What NVFP4's scales are multiplied by to be stored as E4M3, for values up to `peak`. It is a power of two, so that a
 * weight is exact in bf16.
 */
export function globalScale(peak: number): number {
  return 2 ** Math.min(Math.floor(Math.log2(E4M3.largest * E2M1.largest / peak)), 40);
}

/** One of the three for weights. NVFP4's `Scales` have its `global` scale too, `[1, out]`. */
export class FloatGrid extends LevelGrid {
  constructor(override readonly name: FloatGridName) {
    super(name, FLOAT_GRIDS[name].levels, FLOAT_GRIDS[name].group ?? 1);
  }

  scaleBits([outputs, inputs]: readonly number[]): number {
    return outputs * (this.name === "fp8" ? 16 : 8 * inputs / this.block);
  }

  async fit(backend: Backend, weight: Tensor, options: FitOptions = {}): Promise<Scales> {
    const [{ levels, group, factors }, [outputs, inputs]] = [FLOAT_GRIDS[this.name], weight.shape];
    const whole = this.name === "nvfp4" && await compute(backend, (graph) => ({ peak: peakOf(graph, weight) }));
    const global = whole ? globalScale(factors.at(-1)! * whole.peak.data[0]) : 1;
    using tried = uploadVector(backend, factors);
    using by = uploadVector(backend, [global]);
    const found = await this.searchBands(backend, weight, options, async (weight, importance): Promise<Tensors> => {
      using trials = await backend.run((graph) => {
        const peaks = peaksOf(graph, weight, group ?? inputs);
        if (this.name === "mxfp4") return { scales: graph.mul(powerScales(graph, peaks), tried) };
        const wanted = graph.mul(graph.mul(graph.div(peaks, levels.largest), by), tried);
        const [type, least] = this.name === "fp8" ? [IN_BOTH, IN_BOTH.least] : [E4M3, LEAST_NORMAL];
        return { scales: graph.div(graph.binary("max", toFloat(graph, wanted, type), least), by) };
      });
      using best = await backend.fitLevels({ weight, importance, ...trials, levels, refine: false });
      return await backend.run((): Record<string, Operand> => ({ scales: best.scales }));
    });
    if (!whole) return found;
    return { ...found, global: { data: new Float32Array(outputs).fill(global), shape: [1, outputs] } };
  }
}

/**
 * `x` `[tokens, width]` as a consumer rounds it. Until NVFP4 has its calibrated `global` scale, no group's scale is out
 * of range.
 */
export function roundActivations(graph: Graph, x: Operand, name: FloatGridName, global?: Operand): Operand {
  const { levels, group } = FLOAT_GRIDS[name];
  const groups = graph.reshape(x, [-1, group ?? x.shape[1]]);
  const peaks = peaksOf(graph, groups, groups.shape[1]);
  let scales: Operand = name === "mxfp4" ? powerScales(graph, peaks) : graph.div(peaks, levels.largest);
  if (name === "nvfp4" && global) {
    const stored = toFloat(graph, graph.mul(scales, global), E4M3);
    // The library puts ⅛ in the place of a scale that underflows, which takes its group to zero.
    scales = graph.div(graph.add(stored, graph.mul(graph.binary("less", stored, E4M3.least), 0.125)), global);
  } else if (name === "nvfp4") scales = toFloat(graph, scales, { ...E4M3, least: TINY, largest: 1 / TINY });
  scales = graph.binary("max", scales, TINY);
  return graph.reshape(graph.mul(toFloat(graph, graph.div(groups, scales), levels), scales), [-1, x.shape[1]]);
}

/** MXFP4's scales: the power of two that takes a peak to between 3.5 and 7. */
function powerScales(graph: Graph, peaks: Operand): Operand {
  const inside = clamped(graph, peaks, TINY, 1 / TINY);
  return graph.div(graph.unary("binade", graph.add(inside, graph.div(graph.unary("binade", inside), 4))), 4);
}
