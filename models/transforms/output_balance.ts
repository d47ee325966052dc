/**
 * A layer's outputs can be balanced as its inputs are. Its rows are multiplied by a diagonal and mixed in runs, so that each
 * is rounded as finely as it matters, and both are undone after the product.
 */
import { type NdArray, toF32 } from "../../base/array.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import { identity } from "../../kernels/linalg/mod.ts";
import type { BlockWeights } from "../block.ts";
import { applyHadamard } from "../rotations/hadamard.ts";
import { blockHadamard, hadamardBlockSize } from "../int8.ts";
import type { Transform } from "./transform.ts";

/** The place of a layer's outputs among the transforms at inference. Its `scale` is the diagonal's inverse. */
export function outputPlace(linear: string): string {
  return `outputs.${linear}`;
}

/** What is folded into the layer. */
export function outputTransform(scale: NdArray): Transform {
  const size = hadamardBlockSize(scale.shape[0]);
  return { scale, mix: { data: toF32(applyHadamard(identity(size), undefined)).data, shape: [1, size, size] } };
}

/** A layer's own outputs, from what its stored weight and bias give. A Sylvester transform is its own inverse. */
export function undoOutputTransform(graph: Graph, weights: BlockWeights, linear: string, mixed: Operand): Operand {
  const inverse = weights[`online.${outputPlace(linear)}.scale`];
  return inverse ? graph.mul(blockHadamard(graph, mixed), inverse) : mixed;
}
