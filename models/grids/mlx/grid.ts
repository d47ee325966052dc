/** The search for the scales and biases of MLX's affine types. */
import { unsigned } from "../../../formats/ggml.ts";
import type { Backend } from "../../../kernels/backend.ts";
import { toFloat } from "../../../kernels/floats.ts";
import { F16_AND_BF16 } from "../../../kernels/levels.ts";
import { uploadVector } from "../../../kernels/matrices.ts";
import { bundle, type Tensor, type Tensors } from "../../../kernels/tensor.ts";
import { GgmlGrid } from "../ggml/grid.ts";

/** mlx-lm holds scales and biases in the model's float type. */
const STORABLE = F16_AND_BF16;

/** A number times one of these factors rounds to the storable number below or above it, unless one is much nearer. */
const DOWN = 1 - 2 ** -9;
const UP = 1 + 2 ** -9;

/**
 * A weight is scale · code + bias, with a scale and a bias for each group. The search is that of ggml's types with
 * offsets, whose offset is the negated bias. A second search then picks the best of the storable pairs nearby.
 */
export class MlxGrid extends GgmlGrid {
  constructor(name: string, bits: number, groupSize: number, groupBytes: number) {
    super(name, { blockSize: groupSize, groupSize, levels: unsigned(bits), hasOffsets: true, fields: [] }, groupBytes);
  }

  protected override async fitBand(backend: Backend, weight: Tensor, importance: Tensor): Promise<Tensors> {
    using ideal = await super.fitBand(backend, weight, importance);
    using scaleFactors = uploadVector(backend, [DOWN, DOWN, UP, UP]);
    using offsetFactors = uploadVector(backend, [DOWN, UP, DOWN, UP]);
    using trials = await backend.run((graph) => ({
      scales: toFloat(graph, graph.mul(ideal.scales, scaleFactors), STORABLE),
      offsets: toFloat(graph, graph.mul(ideal.offsets, offsetFactors), STORABLE),
    }));
    const { scales, offsets } = trials;
    const best = await backend.fitLevels({ weight, importance, scales, offsets, levels: this.levels, refine: false });
    return bundle<string>({ scales: best.scales, offsets: best.offsets });
  }
}
