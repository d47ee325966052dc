import { spans, sumOf } from "../../base/array.ts";

/**
 * Deno copies a mapped range into a new array. Small arrays that are freed at once all reuse the same memory, whereas
 * the fresh pages of a large one cost four times as much as the copy.
 */
const RANGE_BYTES = 2 ** 20;

/** Fills the `targets`, one after the other, from the start of a buffer that is mapped for reading. */
export function copyMapped(buffer: GPUBuffer, targets: readonly Uint8Array[]): void {
  for (const [start, end] of spans(sumOf(targets, ({ length }) => length), RANGE_BYTES)) {
    const mapped = buffer.getMappedRange(start, end - start);
    let position = 0;
    for (const target of targets) {
      const from = Math.max(start, position);
      const to = Math.min(end, position + target.length);
      if (from < to) target.set(new Uint8Array(mapped).subarray(from - start, to - start), from - position);
      position += target.length;
    }
    try {
      mapped.transfer(0);
    } catch {
      // The standard forbids this, and a later Deno may too. The array is then freed with the mapping.
    }
  }
}
