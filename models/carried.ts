/**
 * Some blocks need more of the earlier ones than the residual stream. Those values travel as further columns of the
 * stream, so that whatever stores, moves or resumes a stream keeps them without knowing of them.
 */
import { range, sumOf } from "../base/array.ts";
import type { Graph, Operand } from "../kernels/graph.ts";
import { type Decoder, sitesByBlock } from "./decoder.ts";
import { attentionIn, endsBranch } from "./sites.ts";

/** The columns of a stream: the `residual` stream itself, and any of `layerInputs`, `waiting` and `lent`. */
export type StreamParts = Record<string, Operand>;

/** The name of the keys and values, side by side, that a block lends. */
export function sharedKvPart(layer: number): string {
  return `lent.${layer}`;
}

/** The width of each part of the stream at a block's site of that `index`, or past its last. It changes between branches. */
export function partWidths(decoder: Decoder, layer: number, index = 0): Record<string, number> {
  const { hidden, layers, layerInputs } = decoder;
  const blocks = sitesByBlock(decoder);
  if (layer === layers || !decoder.blocks) return { residual: hidden };
  if (index === blocks[layer].length) return partWidths(decoder, layer + 1);
  const widths: Record<string, number> = { residual: hidden };
  if (layerInputs) widths.layerInputs = (layers - layer) * layerInputs.width;
  for (const earlier of range(layer + 1)) {
    const attention = attentionIn(earlier < layer ? blocks[earlier] : blocks[layer].slice(0, index))?.producer;
    if (attention?.lends) widths[sharedKvPart(earlier)] = 2 * attention.kvHeads * attention.headSize;
  }
  if (blocks[layer].slice(index).find(endsBranch)!.ending?.joins) widths.waiting = hidden;
  return widths;
}

/** The most columns that the stream has anywhere. */
export function streamWidth(decoder: Decoder): number {
  const widthAt = (layer: number, index: number): number =>
    sumOf(Object.values(partWidths(decoder, layer, index)), (width) => width);
  return Math.max(...sitesByBlock(decoder).flatMap((sites, layer) => sites.map((_, index) => widthAt(layer, index))));
}

/** Takes a stream apart. */
export function splitStream(graph: Graph, stream: Operand, widths: Record<string, number>): StreamParts {
  const entries = Object.entries(widths);
  if (entries.length === 1) return { residual: stream };
  let end = 0;
  return Object.fromEntries(entries.map(([name, width]) => [name, graph.slice(stream, 1, end, end += width)]));
}

/** The stream with those `parts` that have a width. */
export function joinStream(graph: Graph, parts: StreamParts, widths: Record<string, number>): Operand {
  const names = Object.keys(widths);
  return names.length === 1 ? parts.residual : graph.concat(names.map((name) => parts[name]), 1);
}

/** The residual stream without what travels with it. */
export function residualOf(graph: Graph, { hidden }: Decoder, stream: Operand): Operand {
  return stream.shape[1] === hidden ? stream : graph.slice(stream, 1, 0, hidden);
}
