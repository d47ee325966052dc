/**
 * A layer's outputs can be balanced as its inputs are. Its rows are multiplied by a diagonal and mixed in runs, so that each
 * is rounded as finely as it matters, and both are undone after the product.
 */
import { type NdArray, toF32 } from "../../base/array.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import { identity } from "../../kernels/linalg/mod.ts";
import { applyHadamard } from "../rotations/hadamard.ts";
import { mixRoughly, runLength } from "../rough.ts";
import type { Transform } from "./transform.ts";

/** The place of a layer's outputs among the transforms at inference. Its `scale` is the diagonal's inverse. */
export function outputPlace(linear: string): string {
  return `outputs.${linear}`;
}

/** What is folded into the layer. */
export function mixedOutputs(scale: NdArray): Transform {
  const size = runLength(scale.shape[0]);
  return { scale, mix: { data: toF32(applyHadamard(identity(size), undefined)).data, shape: [1, size, size] } };
}

/** The layer's own outputs, given the `inverse` of the diagonal. A Sylvester transform is its own inverse. */
export function unmixOutputs(graph: Graph, outputs: Operand, inverse?: Operand): Operand {
  return inverse ? graph.mul(mixRoughly(graph, outputs), inverse) : outputs;
}
