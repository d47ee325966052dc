/** A piece of work for a Wasm kernel, and the helpers that move its arrays through the Wasm memory in batches. */
import { type NdArray, spans } from "../../base/array.ts";
import type { Levels } from "../levels.ts";

/** A kernel's work on items `start` to `end`, which are independent of each other. */
export interface Job {
  readonly kernel: "fitScales" | "fitLevels" | "roundColumns" | "fitCodewords" | "roundCodewords";
  readonly arrays: Record<string, NdArray>;
  readonly bits?: number;
  readonly symmetric?: boolean;
  readonly squared?: boolean;
  readonly levels?: Levels;
  readonly refine?: boolean;
  readonly evenSigns?: boolean;
  readonly start: number;
  readonly end: number;
}

/** The number of outputs that a kernel which rounds columns takes at a time. */
export const OUTPUTS_PER_BATCH = 256;
/** The row stride of its scratch arrays. A power of two would map all rows to the same cache sets. */
export const STRIDE = OUTPUTS_PER_BATCH + 16;

/** Cuts the range from `start` to `end` into ranges of at most `size`. */
export function batchesOf(start: number, end: number, size: number): [number, number][] {
  return spans(end - start, size).map(([from, to]) => [start + from, start + to]);
}

/** Copies `rows` rows of `width` elements between arrays with different row strides. */
export function copyRows(
  source: Float32Array,
  sourceStride: number,
  target: Float32Array,
  targetStride: number,
  rows: number,
  width: number,
): void {
  if (sourceStride === width && targetStride === width) return target.set(source.subarray(0, rows * width));
  for (let row = 0; row < rows; row++) {
    target.set(source.subarray(row * sourceStride, row * sourceStride + width), row * targetStride);
  }
}
