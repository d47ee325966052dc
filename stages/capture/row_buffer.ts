import type { NdArray } from "../../base/array.ts";

/** The buffer's size in floats. The more rows the probe sorts together, the sooner its records are high. */
const CAPACITY_FLOATS = 10 * 2 ** 20;
/** Up to this many floats, as in one attention head, a loop copies faster than `set` with a new view does. */
const LONGEST_LOOP_COPY = 128;

/** Collects rows, with their L2 norms and ids, until the probe has enough of them to sort and score. */
export class RowBuffer {
  /** `[capacity, width]`, of which the first `count` rows are in use. */
  readonly rows: NdArray;
  readonly norms: Float32Array;
  readonly ids: Float64Array;
  count = 0;

  constructor(width: number) {
    const capacity = Math.ceil(CAPACITY_FLOATS / width);
    this.rows = { data: new Float32Array(capacity * width), shape: [capacity, width] };
    this.norms = new Float32Array(capacity);
    this.ids = new Float64Array(capacity);
  }

  get isFull(): boolean {
    return this.count === this.ids.length;
  }

  /**
   * Appends the rows of `source` from `startRow` on, but for those whose norm is below `minNorm`. Row i has the id
   * `firstId` + i. It stops early if the buffer fills up, and returns the first row that it has not looked at.
   */
  append(source: NdArray, norms: Float32Array, firstId: number, startRow: number, minNorm: number): number {
    const width = source.shape[1];
    let row = startRow;
    while (row < norms.length && !this.isFull) {
      // A run of consecutive rows that are all kept is copied in one call.
      const runStart = row;
      const target = this.count;
      while (row < norms.length && !this.isFull) {
        if (norms[row] < minNorm) break;
        this.norms[this.count] = norms[row];
        this.ids[this.count] = firstId + row;
        this.count++;
        row++;
      }
      if (row === runStart) row++;
      else copyFloats(source.data, runStart * width, this.rows.data, target * width, (row - runStart) * width);
    }
    return row;
  }
}

/** Copies the rows of `source` with these indices to the start of `target`, and returns them as a view of `target`. */
export function gatherRowsInto(source: NdArray, indices: Int32Array, target: Float32Array): NdArray {
  const width = source.shape[1];
  for (let i = 0; i < indices.length; i++) copyFloats(source.data, indices[i] * width, target, i * width, width);
  return { data: target.subarray(0, indices.length * width), shape: [indices.length, width] };
}

function copyFloats(source: Float32Array, from: number, target: Float32Array, to: number, count: number): void {
  if (count > LONGEST_LOOP_COPY) target.set(source.subarray(from, from + count), to);
  else for (let i = 0; i < count; i++) target[to + i] = source[from + i];
}
