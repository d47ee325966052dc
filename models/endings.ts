/** The part of the forward pass that adds a branch's output to the residual stream, as its `Ending` describes. */
import type { Graph, Operand } from "../kernels/graph.ts";
import type { Block } from "./block.ts";
import { LAYER_INPUT } from "./block_tensors.ts";
import type { StreamParts } from "./carried.ts";
import { activate } from "./mixers/product.ts";
import { namedNorm } from "./norm.ts";
import type { Ending } from "./sites.ts";

/**
 * Adds a branch's `output` to the stream. It returns the new `parts` of the stream, and as `written` the output after
 * the ending's norm and multiplier.
 */
export function endBranch(
  graph: Graph,
  block: Block,
  { norm, scale, parallelWithNext, addsParallel, layerInput, streamScale }: Ending,
  before: StreamParts,
  output: Operand,
): { parts: StreamParts; written: Operand } {
  let written = output;
  if (norm) written = namedNorm(graph, block, norm, written);
  if (scale !== undefined) written = graph.mul(written, scale);
  if (parallelWithNext) return { parts: { ...before, waiting: written }, written };

  let update = written;
  if (addsParallel) update = graph.add(before.waiting, update);
  if (addsParallel?.norm) update = namedNorm(graph, block, addsParallel.norm, update);
  let parts: StreamParts = { ...before, residual: graph.add(before.residual, update) };
  if (layerInput) parts = addLayerInput(graph, block, parts);
  if (streamScale) parts.residual = graph.mul(parts.residual, block.weights[streamScale]);
  return { parts, written };
}

/**
 * Adds Gemma 4's per-layer input to the residual stream, through a gate that is computed from the stream. This block's
 * input is the first columns of `layerInputs`, which are then dropped.
 */
function addLayerInput(graph: Graph, block: Block, parts: StreamParts): StreamParts {
  const { residual, layerInputs, ...otherParts } = parts;
  const { decoder, weights } = block;
  const { width } = decoder.layerInputs!;
  const project = (linear: string, x: Operand): Operand =>
    graph.matmul(x, weights[`${linear}.weight`], { transposeB: true });
  const gate = activate(graph, decoder.activation, project(LAYER_INPUT.gate, residual));
  const gatedInput = graph.mul(gate, graph.slice(layerInputs, 1, 0, width));
  const update = namedNorm(graph, block, LAYER_INPUT.norm, project(LAYER_INPUT.projection, gatedInput));
  const after: StreamParts = { ...otherParts, residual: graph.add(residual, update) };
  const columns = layerInputs.shape[1];
  if (columns > width) after.layerInputs = graph.slice(layerInputs, 1, width, columns);
  return after;
}
