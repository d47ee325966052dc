/** Small operations on the arrays of a balance, which both of its forms need. */
import { type NdArray, rowsOf } from "../../base/array.ts";
import type { Attention } from "../../models/sites.ts";

/** Takes an array whose first axis is the heads, and gives a flat view of one head's part. */
export function ofHead(array: NdArray, head: number): Float32Array {
  return rowsOf(array, head, head + 1).data;
}

/** Gives the KV head that a query head attends with. */
export function kvHeadOf(queryHead: number, { heads, kvHeads }: Attention): number {
  return Math.floor(queryHead * kvHeads / heads);
}

/** Gives a one-dimensional view of an array. */
export function flatten({ data }: NdArray): NdArray {
  return { data, shape: [data.length] };
}

/** Gives 1 / x for each element x. */
export function reciprocal({ data, shape }: NdArray): NdArray {
  return { data: data.map((value) => 1 / value), shape };
}
