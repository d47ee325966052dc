/**
 * llama.cpp keeps the inputs of some layers in another order than transformers, such as a delta net's value heads. One
 * of ggml's blocks may span several heads, so such a layer must be quantized with llama.cpp's order in mind.
 */
import { gatherRows, type NdArray } from "../../base/array.ts";
import { runsIn } from "../../base/permutation.ts";
import type { Scales } from "./grid.ts";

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
