/** llama.cpp keeps a delta net's value heads in another order, and one of ggml's blocks may span several of them. */
import { gatherRows, type NdArray, range } from "../../base/array.ts";
import { type Decoder, linearTensor } from "../decoder.ts";
import type { DeltaNet } from "../sites.ts";
import type { Scales } from "./grid.ts";

/** Our value head for each of llama.cpp's places. Ours that share a key head are neighbours, and its take turns. */
export function headOrder({ heads, keyHeads }: DeltaNet): number[] {
  return range(heads).map((place) => place % keyHeads * heads / keyHeads + Math.floor(place / keyHeads));
}

/** The `headOrder` of a weight's inputs, if it reads a delta net. */
export function inputOrder(decoder: Decoder, tensor: string): number[] | undefined {
  const producer = linearTensor(decoder, tensor)?.site.producer;
  return producer?.kind === "delta" ? headOrder(producer) : undefined;
}

/** The indices below `length`, cut into equal runs that are then put in `order`. */
export function runsIn(order: readonly number[], length: number): number[] {
  const size = length / order.length;
  return order.flatMap((run) => range(size).map((i) => run * size + i));
}

/** An array's rows, moved by `runsIn`. */
export function movedRows<Data extends Float32Array | Int8Array>(
  rows: NdArray<Data>,
  order: readonly number[],
): NdArray<Data> {
  return gatherRows(rows, runsIn(order, rows.shape[0]));
}

/** Moves the groups' scales and offsets. The blocks' factors are always in llama.cpp's order. */
export function movedScales(all: Scales, order: readonly number[]): Scales {
  const { scales, offsets } = all;
  return { ...all, scales: movedRows(scales, order), ...(offsets && { offsets: movedRows(offsets, order) }) };
}
