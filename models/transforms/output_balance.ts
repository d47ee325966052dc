/**
 * A transform of a layer's outputs that lowers the cost of quantizing its weight. The weight's rows are scaled, so that
 * each is quantized as finely as its output matters, and then go through a Hadamard transform in blocks. Both steps are
 * undone on the layer's output at inference.
 */
import type { NdArray } from "../../base/array.ts";
import { underPrefix } from "../../base/records.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import type { BlockWeights } from "../block.ts";
import { sylvesterMatrix } from "../rotations/hadamard.ts";
import { blockHadamard, hadamardBlockSize } from "../int8.ts";
import { applyTransform, type Transform } from "./transform.ts";

/** The name under which the inverse of a layer's row scales is kept among the transforms that run at inference. */
export function outputPlace(linear: string): string {
  return `outputs.${linear}`;
}

/**
 * Returns the transform that is folded into the layer: `scale`, and then a Hadamard transform of each block of outputs.
 */
export function outputTransform(scale: NdArray): Transform {
  const size = hadamardBlockSize(scale.shape[0]);
  return { scale, mix: { data: sylvesterMatrix(size).data, shape: [1, size, size] } };
}

/**
 * Recovers a layer's original output from what its stored weight and bias give. Of an `outputTransform` only the inverse
 * scales are kept, since the Hadamard transform of a power of two is its own inverse. A layer from another tool's
 * checkpoint may have its whole inverse in their place, and most layers have nothing.
 */
export function undoOutputTransform(graph: Graph, weights: BlockWeights, linear: string, output: Operand): Operand {
  const inverse = underPrefix(`online.${outputPlace(linear)}.`, weights);
  return applyTransform(graph, inverse.scale ? blockHadamard(graph, output) : output, inverse);
}

/** The inverse of `undoOutputTransform`. It takes a change of a layer's output to the rows of its stored weight. */
export function inStoredRows(graph: Graph, weights: BlockWeights, linear: string, change: Operand): Operand {
  const inverse = weights[`online.${outputPlace(linear)}.scale`];
  return inverse ? blockHadamard(graph, graph.div(change, inverse)) : change;
}
