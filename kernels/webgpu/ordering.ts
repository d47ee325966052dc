/** Sorts the rows and the directions of the probe, so that those which it can skip lie together. */
import type { View } from "./kernel.ts";
import type { Launcher } from "./launcher.ts";
import type { Storage } from "./memory.ts";
import { ELEMENT_COST } from "./queue.ts";
import { entryPoint } from "./wgsl.ts";

const THREADS = 256;

/** One workgroup sorts a run of at most this many keys, which fill the workgroup memory that every adapter has. */
export const MAX_RUN_LENGTH = 4096;

/** A sorted key has lost its last bits, so the true key may be larger by up to this factor. */
export const KEY_ERROR = 1 + 2 ** -12;

/** Keys are capped at this value. It is also the key of anything whose divisor is not positive. */
export const LARGEST_KEY = 2 ** 100;

/**
 * Declares the functions that read an entry of an order. An entry is one word, with the leading bits of a key above the
 * index of that key in its run. The index is inverted, so that the earlier of two equal keys is the larger entry.
 */
export const ENTRY_FUNCTIONS = `
  const INDEX_MASK = ${MAX_RUN_LENGTH - 1}u;
  fn index_of(entry: u32) -> i32 { return i32(~entry & INDEX_MASK); }
  fn key_of(entry: u32) -> f32 { return bitcast<f32>((entry & ~INDEX_MASK) >> 1u); }`;

/**
 * Cuts `count` keys into runs of `runLength`, and returns the entries of each run by falling key. A key is a number of
 * `values`, which must not be negative, divided by that of any `divisors`. The last run is padded to the full length.
 */
export function orderInRuns(
  gpu: Launcher,
  { values, divisors }: { values: Storage; divisors?: Storage },
  count: number,
  runLength: number,
): Storage {
  const runs = Math.ceil(count / runLength);
  const order = gpu.floats(runs * runLength);
  const inRuns = (storage: Storage): View => ({ storage, strides: [runLength], vectorLength: runLength });
  const paddedLength = 2 ** Math.ceil(Math.log2(runLength));
  gpu.launch({
    axes: [{ length: runs }],
    workgroups: ([runs]) => runs,
    cost: paddedLength * Math.log2(2 * paddedLength) * ELEMENT_COST,
    reads: { values: inRuns(values), divisors: inRuns(divisors ?? values) },
    writes: { order: { ...inRuns(order), layout: "words" } },
    integers: { count, run_length: runLength, padded_length: paddedLength, divides: Number(divisors !== undefined) },
    code: BITONIC_SORT,
  });
  return order;
}

const BITONIC_SORT = `${ENTRY_FUNCTIONS}
  var<workgroup> entries: array<u32, ${MAX_RUN_LENGTH}>;
  fn key_at(run: vec4i, i: i32) -> f32 {
    if (i >= min(p.run_length, p.count - (p.start.x + run.x) * p.run_length)) { return 0; }
    let divisor = select(1, divisors[divisors_at(run) + i], p.divides == 1);
    if (divisor <= 0) { return ${LARGEST_KEY}; }
    return min(values[values_at(run) + i] / divisor, ${LARGEST_KEY});
  }
  ${entryPoint(THREADS)} {
    let run = vec4i(group, 0, 0, 0);
    for (var i = thread; i < p.padded_length; i += ${THREADS}) {
      entries[i] = ((bitcast<u32>(key_at(run, i)) << 1u) & ~INDEX_MASK) | (~u32(i) & INDEX_MASK);
    }
    for (var span = 2; span <= p.padded_length; span *= 2) {
      for (var gap = span >> 1; gap > 0; gap >>= 1) {
        workgroupBarrier();
        for (var pair = thread; 2 * pair < p.padded_length; pair += ${THREADS}) {
          let i = 2 * pair - (pair & (gap - 1));
          let larger = max(entries[i], entries[i + gap]);
          let smaller = min(entries[i], entries[i + gap]);
          let falls = (i & span) == 0;
          entries[i] = select(smaller, larger, falls);
          entries[i + gap] = select(larger, smaller, falls);
        }
      }
    }
    workgroupBarrier();
    for (var i = thread; i < p.run_length; i += ${THREADS}) { order[order_at(run) + i] = entries[i]; }
  }`;
