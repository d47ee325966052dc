/** The forward pass of an `Ending`. */
import type { Graph, Operand } from "../kernels/graph.ts";
import type { Block } from "./block.ts";
import { LAYER_INPUT } from "./block_tensors.ts";
import type { StreamParts } from "./carried.ts";
import { namedNorm } from "./norm.ts";
import type { Ending } from "./sites.ts";

/** The `parts` of the stream after a branch that gave `output`, and what that branch has `written`. */
export function endBranch(
  graph: Graph,
  block: Block,
  { norm, scale, waits, joins, layerInput, streamScale }: Ending,
  before: StreamParts,
  output: Operand,
): { parts: StreamParts; written: Operand } {
  const normed = (name: string | undefined, x: Operand): Operand => (name ? namedNorm(graph, block, name, x) : x);
  const written = scale === undefined ? normed(norm, output) : graph.mul(normed(norm, output), scale);
  if (waits) return { parts: { ...before, waiting: written }, written };
  const added = joins ? normed(joins.norm, graph.add(before.waiting, written)) : written;
  let parts: StreamParts = { ...before, residual: graph.add(before.residual, added) };
  if (layerInput) parts = takeLayerInput(graph, block, parts);
  if (streamScale) parts.residual = graph.mul(parts.residual, block.weights[streamScale]);
  return { parts, written };
}

/** The block's input is the first of those that are left. */
function takeLayerInput(graph: Graph, block: Block, { residual, layerInputs, ...rest }: StreamParts): StreamParts {
  const { decoder, weights } = block;
  const [{ width }, left] = [decoder.layerInputs!, layerInputs.shape[1]];
  const through = (linear: string, x: Operand): Operand =>
    graph.matmul(x, weights[`${linear}.weight`], { transposeB: true });
  const gate = graph.unary(decoder.activation, through(LAYER_INPUT.gate, residual));
  const taken = through(LAYER_INPUT.projection, graph.mul(gate, graph.slice(layerInputs, 1, 0, width)));
  return {
    ...rest,
    residual: graph.add(residual, namedNorm(graph, block, LAYER_INPUT.norm, taken)),
    ...(left > width && { layerInputs: graph.slice(layerInputs, 1, width, left) }),
  };
}
