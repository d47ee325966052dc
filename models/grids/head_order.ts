/**
 * llama.cpp keeps a delta net's value heads in another order than transformers. One of ggml's blocks may span several
 * heads, so the layer that reads them must be quantized with llama.cpp's order in mind.
 */
import { gatherRows, type NdArray, range } from "../../base/array.ts";
import { type Decoder, linearTensor } from "../decoder.ts";
import { mixerKind } from "../mixers/registry.ts";
import type { Scales } from "./grid.ts";

/** The order that llama.cpp gives the heads of a weight's inputs, or undefined if it keeps that of transformers. */
export function inputOrder(decoder: Decoder, tensor: string): number[] | undefined {
  const producer = linearTensor(decoder, tensor)?.site.producer;
  if (!producer || producer.kind === "norm") return undefined;
  return mixerKind(producer.kind).ggufHeadOrder?.(producer);
}

/** Cuts the indices below `length` into equal runs, one for each entry of `order`, and lists the runs in that order. */
export function runsIn(order: readonly number[], length: number): number[] {
  const size = length / order.length;
  return order.flatMap((run) => range(size).map((i) => run * size + i));
}

/** Gives an array with equal runs of its rows in another `order`. */
export function movedRows<Data extends Float32Array | Int8Array>(
  rows: NdArray<Data>,
  order: readonly number[],
): NdArray<Data> {
  return gatherRows(rows, runsIn(order, rows.shape[0]));
}

/**
 * Reorders the groups' `scales` and `offsets`. Any other array belongs to whole blocks, and keeps llama.cpp's order.
 */
export function movedScales(scales: Scales, order: readonly number[]): Scales {
  const moved: Record<string, NdArray> = { ...scales, scales: movedRows(scales.scales, order) };
  if (scales.offsets) moved.offsets = movedRows(scales.offsets, order);
  return moved;
}
