/**
 * Sorts routed tokens by their experts. This runs on the host, because the shapes of the experts' products depend on
 * it. Each token makes several choices of an expert, and _slot_ c · tokens + t is choice c of token t.
 */
import { type NdArray, range } from "../base/array.ts";
import { expertBatch } from "./expert_pool.ts";
import type { Site } from "./sites.ts";

/** The slot of a row that computes no token. */
export const PADDING = -1;

/** Experts that are computed in one graph. Each has the same number of rows, and they follow each other. */
export interface Batch {
  readonly experts: readonly number[];
  /** For each row, the slot that it computes, or `PADDING`. */
  readonly slots: readonly number[];
  /** Where these rows start among the rows of all batches. */
  readonly firstRow: number;
}

/** The order in which the experts are computed for one routing. */
export interface Schedule {
  readonly batches: readonly Batch[];
  /** For each slot, its row among the rows of all batches. */
  readonly rowOfSlot: Float32Array;
  /** At least the number of those rows. It is the same for any routing, so that graphs over all rows compile once. */
  readonly maxRows: number;
}

/** For each of `count` experts, the slots of `chosen` `[tokens, active]` that name it, in the order of their tokens. */
export function slotsByExpert(chosen: NdArray, count: number): number[][] {
  const [tokens, active] = chosen.shape;
  const slots = range(count).map((): number[] => []);
  for (let token = 0; token < tokens; token++) {
    const experts = chosen.data.subarray(token * active, (token + 1) * active);
    // NaN scores have no order, so a GPU may give any numbers. The token's output is NaN whichever experts it gets.
    const isValid = experts.every((expert, choice) => expert in slots && experts.indexOf(expert) === choice);
    for (let choice = 0; choice < active; choice++) {
      slots[isValid ? experts[choice] : choice].push(choice * tokens + token);
    }
  }
  return slots;
}

/**
 * Groups the experts that were `chosen` at a site into batches. The experts of a batch have the same number of rows
 * after padding.
 */
export function scheduleOf(site: Site, chosen: NdArray): Schedule {
  const { count, active } = site.experts!;
  const [tokens] = chosen.shape;
  const slotCount = tokens * active;
  const slots = slotsByExpert(chosen, count);
  const busy = range(count).filter((expert) => slots[expert].length > 0);
  const batches: Batch[] = [];
  const rowOfSlot = new Float32Array(slotCount);
  let firstRow = 0;
  for (const [rows, waiting] of Map.groupBy(busy, (expert) => paddedRows(slots[expert].length, tokens))) {
    while (waiting.length > 0) {
      const size = Math.min(expertBatch(site), 2 ** Math.floor(Math.log2(waiting.length)));
      const experts = waiting.splice(0, size);
      const batchSlots = experts.flatMap((expert) => range(rows).map((row) => slots[expert][row] ?? PADDING));
      for (const [row, slot] of batchSlots.entries()) {
        if (slot !== PADDING) rowOfSlot[slot] = firstRow + row;
      }
      batches.push({ experts, slots: batchSlots, firstRow });
      firstRow += batchSlots.length;
    }
  }
  // `paddedRows` adds at most a quarter or 15 rows to an expert, and never gives it more rows than there are tokens.
  const maxRows = Math.min(Math.ceil(1.25 * slotCount) + 15 * count, tokens * Math.min(count, slotCount));
  return { batches, rowOfSlot, maxRows };
}

/**
 * Rounds a number of rows up, but not past `limit`. A back end compiles a graph for every shape, so padding keeps the
 * number of graphs small. It adds at most 15 rows or a quarter.
 */
export function paddedRows(rows: number, limit: number): number {
  const step = Math.max(16, 2 ** Math.floor(Math.log2(rows) - 2));
  return Math.min(step * Math.ceil(rows / step), limit);
}
