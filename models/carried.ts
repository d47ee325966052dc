/**
 * Some blocks need more from earlier blocks than the residual stream, such as shared keys and values. Those values are
 * carried as extra columns of the stream, so that code which stores or moves hidden states need not know about them.
 */
import { range, sumOf } from "../base/array.ts";
import type { Graph, Operand } from "../kernels/graph.ts";
import { type Decoder, sitesByBlock } from "./decoder.ts";
import { attentionIn, endsBranch } from "./sites.ts";

/**
 * The groups of a stream's columns, by name:
 * - `residual` is the residual stream itself, and is always present;
 * - `layerInputs` holds the per-layer inputs of this block and the later ones;
 * - each `sharedKvPart` holds the keys and values that one block shares with later blocks;
 * - `waiting` is the output of a branch that runs in parallel with the next one, until the two are added.
 */
export type StreamParts = Record<string, Operand>;

/** Names the part of the stream that holds the keys and values, side by side, that block `layer` shares. */
export function sharedKvPart(layer: number): string {
  return `lent.${layer}`;
}

/**
 * Returns the width of each part of the stream, in the order of their columns, at the site with this `index` in a
 * block. The index may be one past the last site, which means the start of the next block.
 */
export function partWidths(decoder: Decoder, layer: number, index = 0): Record<string, number> {
  const { hidden, layers, layerInputs } = decoder;
  const blocks = sitesByBlock(decoder);
  if (layer === layers || !decoder.blocks) return { residual: hidden };
  if (index === blocks[layer].length) return partWidths(decoder, layer + 1);
  const widths: Record<string, number> = { residual: hidden };
  if (layerInputs) widths.layerInputs = (layers - layer) * layerInputs.width;
  for (const source of range(layer + 1)) {
    const passedSites = source < layer ? blocks[source] : blocks[layer].slice(0, index);
    const attention = attentionIn(passedSites)?.producer;
    if (attention?.exportsKv) widths[sharedKvPart(source)] = 2 * attention.kvHeads * attention.headSize;
  }
  const lastSiteOfBranch = blocks[layer].slice(index).find(endsBranch)!;
  if (lastSiteOfBranch.ending?.addsParallel) widths.waiting = hidden;
  return widths;
}

/** The largest number of columns that the stream has at any site of the model. */
export function streamWidth(decoder: Decoder): number {
  const widthAt = (layer: number, index: number): number =>
    sumOf(Object.values(partWidths(decoder, layer, index)), (width) => width);
  return Math.max(...sitesByBlock(decoder).flatMap((sites, layer) => sites.map((_, index) => widthAt(layer, index))));
}

/** Cuts a stream's columns into the parts that `widths` lists. */
export function splitStream(graph: Graph, stream: Operand, widths: Record<string, number>): StreamParts {
  const entries = Object.entries(widths);
  if (entries.length === 1) return { residual: stream };
  const parts: StreamParts = {};
  let start = 0;
  for (const [name, width] of entries) {
    parts[name] = graph.slice(stream, 1, start, start + width);
    start += width;
  }
  return parts;
}

/** Concatenates the parts that `widths` lists into one stream, and drops any others. */
export function joinStream(graph: Graph, parts: StreamParts, widths: Record<string, number>): Operand {
  const names = Object.keys(widths);
  return names.length === 1 ? parts.residual : graph.concat(names.map((name) => parts[name]), 1);
}

/** Returns the residual stream without the extra columns. */
export function residualOf(graph: Graph, { hidden }: Decoder, stream: Operand): Operand {
  return stream.shape[1] === hidden ? stream : graph.slice(stream, 1, 0, hidden);
}
