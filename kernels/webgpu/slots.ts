/** The kernels of `Backend.updateSlots`. They work in place, and move only the vectors of slots that change. */
import type { View } from "./kernel.ts";
import type { Launcher } from "./launcher.ts";
import type { Storage } from "./memory.ts";
import { ELEMENT_COST } from "./queue.ts";
import { entryPoint } from "./wgsl.ts";

const THREADS = 256;

/** The scores that a thread reads in one dispatch, at most. llvmpipe silently ends its loops after 65,535 iterations. */
const MAX_READS = 2 ** 15;

/** The arrays of `Slots` and of a `Contest`. */
export type SlotArrays = Record<"scores" | "origins" | "vectors" | "rows" | "probed" | "winners" | "rankings", Storage>;

/** The batch's number, and the sizes of its rows `[count, width]`, of the slots and of the shortlists among them. */
export type SlotSizes = Record<"batch" | "count" | "width" | "slots" | "directions" | "lists" | "listSize", number>;

/** Records `Backend.updateSlots`. */
export function updateSlots(gpu: Launcher, arrays: SlotArrays, sizes: SlotSizes): void {
  const { scores, origins, vectors, rows, probed, winners, rankings } = arrays;
  const { batch, count, width, slots, directions, lists, listSize } = sizes;
  const perSlot = (storage: Storage, vectorLength = 1): View => ({ storage, strides: [vectorLength], vectorLength });
  gpu.launch({
    axes: [{ length: directions, step: THREADS }],
    workgroups: ([directions]) => Math.ceil(directions / THREADS),
    cost: ELEMENT_COST,
    reads: { probed: perSlot(probed), winners: perSlot(winners) },
    writes: { scores: perSlot(scores), origins: perSlot(origins, 2) },
    floats: { batch },
    code: TAKE_WINNERS,
  });

  const perList = (storage: Storage, floats: number): View => (
    { ...perSlot(storage, listSize * floats), offset: directions * floats }
  );
  const maxLength = THREADS * Math.ceil(MAX_READS / listSize);
  gpu.launch({
    axes: [{ length: lists }, { length: count, maxLength, sequential: true }],
    workgroups: ([lists]) => lists,
    cost: listSize * ELEMENT_COST,
    reads: { ranking: { storage: rankings, strides: [count, 1] } },
    writes: { scores: perList(scores, 1), origins: perList(origins, 2) },
    integers: { slots: listSize },
    floats: { batch },
    code: UPDATE_SHORTLISTS,
  });

  // If the rows are larger than a binding, each dispatch copies those that lie in its part of them.
  gpu.launch({
    axes: [{ length: slots }, { length: count, sequential: true }],
    workgroups: ([slots]) => slots,
    cost: width * ELEMENT_COST / count,
    reads: { origins: perSlot(origins, 2), rows: { storage: rows, strides: [0, width], vectorLength: width } },
    writes: { vectors: perSlot(vectors, width) },
    integers: { width },
    floats: { batch },
    code: COPY_NEW_ROWS,
  });
}

const TAKE_WINNERS = `${entryPoint(THREADS)} {
  let index = vec4i(group * ${THREADS} + thread, 0, 0, 0);
  if (index.x >= p.size.x) { return; }
  let winner = winners[winners_at(index)];
  if (winner < 0) { return; }
  scores[scores_at(index)] = probed[probed_at(index)];
  origins[origins_at(index)] = p.batch;
  origins[origins_at(index) + 1] = winner;
}`;

/**
 * A workgroup takes one shortlist. It replaces the worst slot by the best row that is left, until that row is no better.
 * Each thread looks after every `THREADS`th row and slot. A row or a slot is described by a rank, which consists of its
 * score, its origin, and the number of the slot.
 */
const UPDATE_SHORTLISTS = `
  const HIGHEST_RANK = vec4f(-LOWEST, -1, 0, 0);
  const LOWEST_RANK = vec4f(LOWEST, 0, 0, 0);
  var<workgroup> best_rows: array<vec4f, ${THREADS}>;
  var<workgroup> worst_slots: array<vec4f, ${THREADS}>;
  fn outranks(a: vec4f, b: vec4f) -> bool {
    if (a.x != b.x) { return a.x > b.x; }
    if (a.y != b.y) { return a.y < b.y; }
    return select(a.w < b.w, a.z < b.z, a.z != b.z);
  }
  // The thread's best row among those that a limit outranks.
  fn best_row_below(list: vec4i, thread: i32, limit: vec4f) -> vec4f {
    var best = LOWEST_RANK;
    for (var i = thread; i < p.size.y; i += ${THREADS}) {
      let row = vec4f(ranking[ranking_at(list) + i], p.batch, f32(p.start.y + i), 0);
      if (outranks(row, best) && outranks(limit, row)) { best = row; }
    }
    return best;
  }
  fn worst_slot(list: vec4i, thread: i32) -> vec4f {
    var worst = HIGHEST_RANK;
    for (var i = thread; i < p.slots; i += ${THREADS}) {
      let at = origins_at(list) + 2 * i;
      let slot = vec4f(scores[scores_at(list) + i], origins[at], origins[at + 1], f32(i));
      if (outranks(worst, slot)) { worst = slot; }
    }
    return worst;
  }
  ${entryPoint(THREADS)} {
    let list = vec4i(group, 0, 0, 0);
    var own_row = best_row_below(list, thread, HIGHEST_RANK);
    for (var turn = 0; turn < p.slots; turn++) {
      best_rows[thread] = own_row;
      worst_slots[thread] = worst_slot(list, thread);
      for (var gap = ${THREADS / 2}; gap > 0; gap >>= 1) {
        workgroupBarrier();
        if (thread < gap) {
          if (outranks(best_rows[thread + gap], best_rows[thread])) { best_rows[thread] = best_rows[thread + gap]; }
          if (outranks(worst_slots[thread], worst_slots[thread + gap])) { worst_slots[thread] = worst_slots[thread + gap]; }
        }
      }
      let row = workgroupUniformLoad(&best_rows[0]);
      let worst = workgroupUniformLoad(&worst_slots[0]);
      if (!outranks(row, worst)) { break; }
      let slot = i32(worst.w);
      if (slot % ${THREADS} == thread) {
        scores[scores_at(list) + slot] = row.x;
        origins[origins_at(list) + 2 * slot] = row.y;
        origins[origins_at(list) + 2 * slot + 1] = row.z;
      }
      if (all(own_row == row)) { own_row = best_row_below(list, thread, row); }
    }
  }`;

const COPY_NEW_ROWS = `${entryPoint(THREADS)} {
  var index = vec4i(group, 0, 0, 0);
  if (origins[origins_at(index)] != p.batch) { return; }
  index.y = i32(origins[origins_at(index) + 1]) - p.start.y;
  if (index.y < 0 || index.y >= p.size.y) { return; }
  for (var i = thread; i < p.width; i += ${THREADS}) { vectors[vectors_at(index) + i] = rows[rows_at(index) + i]; }
}`;
