/**
 * Sorts routed tokens by their experts. This runs on the host, because the shapes of the experts' products depend on
 * it. Each token makes several choices of an expert, and _slot_ c · tokens + t is choice c of token t.
 */
import { type NdArray, range, spans, sumOf } from "../base/array.ts";
import { expertBatch } from "./expert_pool.ts";
import type { ExpertStack } from "./expert_stack.ts";
import { expertSites, type Site } from "./sites.ts";

/** The slot of a row that computes no token. */
export const PADDING = -1;

/** The default tiling multiplies this many rows at a time, so longer runs would only add padding. */
const MAX_RUN_LENGTH = 64;
/** A run that is this much longer than the experts' mean number of slots holds all slots of most experts. */
const RUN_LENGTH_OVER_MEAN = 1.5;
/** Each activation of a stack's batch has at most this many numbers, unless one expert alone needs more. */
const MAX_STACK_BATCH_FLOATS = 3 * 2 ** 21;

/** Experts that are computed in one graph. The batch's rows consist of equally long runs. */
export interface Batch {
  /** The expert of each run. Only the members of a stack may have several runs. */
  readonly experts: readonly number[];
  /** Present if the experts are members of this stack, and are multiplied together. */
  readonly stack?: ExpertStack;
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
  /** At least the number of those rows. Without stacks it is the same for any routing, so that graphs compile once. */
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

/** Groups the experts of a site into batches. `slots` are those of `slotsByExpert`, for so many `tokens`. */
export function scheduleOf(
  site: Site,
  slots: readonly number[][],
  tokens: number,
  stacks: readonly ExpertStack[],
): Schedule {
  const { count, active } = site.experts!;
  const slotCount = tokens * active;
  const batches: Batch[] = [];
  const rowOfSlot = new Float32Array(slotCount);
  let firstRow = 0;
  const stackOf = (expert: number): ExpertStack | undefined =>
    stacks.find((stack) => stack.memberOf(expert) !== undefined);
  for (const [stack, experts] of Map.groupBy(busyExperts(slots), stackOf)) {
    for (const runs of stack ? stackedBatches(site, experts, slots) : separateBatches(site, experts, slots, tokens)) {
      const batchSlots = runs.flatMap((run) => run.slots);
      for (const [row, slot] of batchSlots.entries()) {
        if (slot !== PADDING) rowOfSlot[slot] = firstRow + row;
      }
      batches.push({ experts: runs.map(({ expert }) => expert), stack, slots: batchSlots, firstRow });
      firstRow += batchSlots.length;
    }
  }
  // `paddedRows` adds at most a quarter or 15 rows to an expert, and never gives it more rows than there are tokens.
  const maxRows = Math.min(Math.ceil(1.25 * slotCount) + 15 * count, tokens * Math.min(count, slotCount));
  return { batches, rowOfSlot, maxRows: stacks.length > 0 ? firstRow : maxRows };
}

/** The experts that have any slots. */
export function busyExperts(slots: readonly number[][]): number[] {
  return range(slots.length).filter((expert) => slots[expert].length > 0);
}

/** Some slots of one expert, with their padding. */
interface Run {
  readonly expert: number;
  readonly slots: readonly number[];
}

function paddedRun(expert: number, slots: readonly number[], length: number): Run {
  return { expert, slots: slots.concat(Array(length - slots.length).fill(PADDING)) };
}

/** Gives each expert one run, and puts runs that have the same length after padding into the same batches. */
function separateBatches(site: Site, experts: number[], slots: readonly number[][], tokens: number): Run[][] {
  const batches: Run[][] = [];
  for (const [length, waiting] of Map.groupBy(experts, (expert) => paddedRows(slots[expert].length, tokens))) {
    while (waiting.length > 0) {
      const size = Math.min(expertBatch(site), 2 ** Math.floor(Math.log2(waiting.length)));
      batches.push(waiting.splice(0, size).map((expert) => paddedRun(expert, slots[expert], length)));
    }
  }
  return batches;
}

/** Cuts the slots of a stack's experts into equally long runs. An expert's runs stay in one batch. */
function stackedBatches(site: Site, experts: number[], slots: readonly number[][]): Run[][] {
  const meanSlots = sumOf(experts, (expert) => slots[expert].length) / experts.length;
  const length = Math.min(MAX_RUN_LENGTH, Math.ceil(RUN_LENGTH_OVER_MEAN * meanSlots));
  const maxRuns = MAX_STACK_BATCH_FLOATS / Math.max(...expertSites(site).map(({ width }) => width)) / length;
  const batches: Run[][] = [];
  for (const expert of experts) {
    const runs = spans(slots[expert].length, length)
      .map((span) => paddedRun(expert, slots[expert].slice(...span), length));
    const last = batches.at(-1);
    if (last && last.length + runs.length <= maxRuns) last.push(...runs);
    else batches.push(runs);
  }
  return batches;
}

/**
 * Rounds a number of rows up, but not past `limit`. A back end compiles a graph for every shape, so padding keeps the
 * number of graphs small. It adds at most 15 rows or a quarter.
 */
export function paddedRows(rows: number, limit: number): number {
  const step = Math.max(16, 2 ** Math.floor(Math.log2(rows) - 2));
  return Math.min(step * Math.ceil(rows / step), limit);
}
