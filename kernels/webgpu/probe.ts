import { type ProductTiling, productTilingFor, TILE_MULTIPLE } from "./candidates.ts";
import type { View } from "./kernel.ts";
import type { Launcher } from "./launcher.ts";
import type { Storage } from "./memory.ts";
import { ENTRY_FUNCTIONS, KEY_ERROR, LARGEST_KEY, MAX_RUN_LENGTH, orderInRuns } from "./ordering.ts";
import { productCode, productThreads } from "./product.ts";
import { ELEMENT_COST } from "./queue.ts";
import { entryPoint, memoized } from "./wgsl.ts";

const THREADS = 64;

/** The bands that a thread compares in one dispatch. llvmpipe silently ends its loops after 65,535 iterations. */
const MAX_BANDS = 4096;

/** A band has up to this many tiles of rows, as long as their widths add up to at most `BAND_WIDTH`. */
const MAX_BAND_TILES = 16;
const BAND_WIDTH = 2048;

/** How many tiles of rows a workgroup scores. With narrow rows, storing each tile's result would cost more than them. */
export function tilesPerBand(width: number): number {
  return Math.max(1, Math.min(MAX_BAND_TILES, Math.floor(BAND_WIDTH / width)));
}

/** The arrays of `Backend.probe`. `scores` and `winners` receive the results. */
export interface ProbeArrays extends Record<"rows" | "directions" | "records" | "scores" | "winners", Storage> {
  readonly bounds?: Record<"lengths" | "reaches", Storage>;
}

/**
 * Records `Backend.probe` for `m` directions and `count` rows. The dot products never leave the registers. One kernel
 * reduces each band of rows to its best score and row for each direction, and the next picks the best band. Only the
 * tuner and tests pass a `forcedTiling`.
 *
 * A workgroup can skip only its whole tile of directions and rows. So the rows are first ordered by falling length, and
 * the directions by how short a row can still beat their records. Both are ordered within runs, and stay where they lie.
 *
 * A dot product is never split among dispatches. Because llvmpipe cuts long loops short, the result there is right at
 * a width of 16,384 and wrong at 53,248.
 */
export function probe(
  gpu: Launcher,
  { rows, directions, records, scores, winners, bounds }: ProbeArrays,
  [m, count, width]: readonly number[],
  forcedTiling?: ProductTiling,
): void {
  const tiling = forcedTiling ?? productTilingFor(gpu.tilings, 1, m, count);
  const longestRun = Math.max(1, Math.min(MAX_RUN_LENGTH, Math.floor(gpu.budget.elements / width)));
  const bandRows = Math.min(tilesPerBand(width) * tiling.columns, longestRun, count);
  const bands = Math.ceil(count / bandRows);
  const bandsPerRun = Math.min(bands, Math.floor(longestRun / bandRows));
  const rowRuns = Math.ceil(bands / bandsPerRun);
  const runRows = bandsPerRun * bandRows;
  const runDirections = Math.min(m, longestRun);
  const directionRuns = Math.ceil(m / runDirections);
  const pruned = bounds !== undefined;

  // Without bounds any order will do, so the rows' and the directions' own numbers serve as keys.
  using rowOrder = orderInRuns(gpu, { values: bounds?.lengths ?? rows }, count, runRows);
  using directionOrder = orderInRuns(gpu, { values: bounds?.reaches ?? records, divisors: records }, m, runDirections);
  const inDirectionOrder: View = { storage: directionOrder, layout: "words", strides: [runDirections, 1] };

  // A pair of a score and a row for each band, and for each direction in their order.
  const floatsPerBand = 2 * directionRuns * runDirections;
  using bandResults = gpu.floats(rowRuns * bandsPerRun * floatsPerBand);
  const bandBest = (...bandStrides: number[]): View => (
    { storage: bandResults, strides: [2 * runDirections, 2, ...bandStrides], vectorLength: 2 }
  );
  const integers = { m, run_directions: runDirections, pruned: Number(pruned) };
  gpu.launch({
    axes: [
      { length: directionRuns },
      { length: runDirections, step: TILE_MULTIPLE },
      { length: rowRuns },
      { length: bandsPerRun },
    ],
    workgroups: ([directionRuns, m, rowRuns, bands]) => directionRuns * Math.ceil(m / tiling.rows) * rowRuns * bands,
    cost: Math.max(bandRows, tiling.columns) * width,
    costIsExact: !pruned && m % runDirections === 0 && count % runRows === 0,
    reads: {
      a: {
        storage: directions,
        layout: "blocks",
        strides: [runDirections * width],
        vectorLength: runDirections * width,
      },
      b: { storage: rows, layout: "blocks", strides: [0, 0, runRows * width], vectorLength: runRows * width },
      a_order: inDirectionOrder,
      b_order: { storage: rowOrder, layout: "words", strides: [0, 0, runRows, bandRows], vectorLength: bandRows },
    },
    writes: { band_best: bandBest(bandsPerRun * floatsPerBand, floatsPerBand) },
    integers: { ...integers, width, count, run_rows: runRows, band_rows: bandRows },
    code: bestInBandCode(tiling),
  });

  const perDirection = (storage: Storage): View => ({ storage, strides: [runDirections], vectorLength: runDirections });
  gpu.launch({
    axes: [
      { length: directionRuns },
      { length: runDirections, step: THREADS },
      { length: bands, maxLength: MAX_BANDS, sequential: true },
    ],
    workgroups: ([directionRuns, m]) => Math.ceil(directionRuns * m / THREADS),
    cost: ELEMENT_COST,
    reads: { band_best: bandBest(floatsPerBand), order: inDirectionOrder, records: perDirection(records) },
    writes: { scores: perDirection(scores), winners: perDirection(winners) },
    integers,
    code: BEST_OF_BANDS,
  });
}

/** Declares the functions that both shaders use. A result is a score and its row, and the earlier row wins a tie. */
const SHARED_FUNCTIONS = `${ENTRY_FUNCTIONS}
  fn better_of(a: vec2f, b: vec2f) -> vec2f { return select(a, b, b.x > a.x || (b.x == a.x && b.y < a.y)); }
  // How many directions the dispatch has in an index's run, from that index on. The last run may be short.
  fn directions_from(index: vec4i) -> i32 {
    return min(p.size.y, p.m - (p.start.x + index.x) * p.run_directions - p.start.y) - index.y;
  }`;

const bestInBandCode = memoized((tiling: ProductTiling): string => {
  const blocksPerSide = tiling.perThread / 4;
  const threadColumns = tiling.columns / tiling.perThread;
  return `${productCode(tiling, "gathered")} ${SHARED_FUNCTIONS}
    fn a_row(at: i32) -> i32 { return index_of(a_order[at]); }
    fn b_row(at: i32) -> i32 { return index_of(b_order[at]); }
    // A tile's first row is its longest, and its first direction has the largest reach for its record.
    fn may_beat_record(left: Factor, right: Factor) -> bool {
      let length = key_of(b_order[right.order]);
      let relative_reach = key_of(a_order[left.order]);
      return max(length, relative_reach) >= ${LARGEST_KEY} || length * relative_reach * ${KEY_ERROR ** 3} >= 1;
    }
    // Gives thread i the best of a tile's rows for the tile's direction i.
    fn best_in_tile(thread: i32, left: Factor, right: Factor, run_start: i32) -> vec2f {
      var c = multiply(thread, left, right, p.width);
      // Each thread finds the best of its own rows, for four directions at a time, and puts it in workgroup memory.
      for (var q = 0; q < BLOCKS; q += ${blocksPerSide}) {
        var best_scores = vec4f(-1);
        var best_rows = vec4f();
        for (var j = 0; j < ${tiling.perThread}; j++) {
          // Beyond the last row, the product has repeated that row.
          let place = min(corner(thread, j >> 2).y + (j & 3), right.count - 1);
          let row = vec4f(f32(run_start + b_row(right.order + place)));
          let score = abs(c[q + (j >> 2)][j & 3]);
          let is_better = (score > best_scores) | ((score == best_scores) & (row < best_rows));
          best_scores = select(best_scores, score, is_better);
          best_rows = select(best_rows, row, is_better);
        }
        let slot = 2 * ((corner(thread, q).x >> 2) * ${threadColumns} + thread_position(thread).y);
        staged[slot] = best_scores;
        staged[slot + 1] = best_rows;
      }
      workgroupBarrier();
      // One thread for each direction picks the best of those.
      var best = vec2f(-1, 0);
      for (var i = 0; i < ${threadColumns} && thread < left.count; i++) {
        let slot = 2 * ((thread >> 2) * ${threadColumns} + i);
        best = better_of(best, vec2f(staged[slot][thread & 3], staged[slot + 1][thread & 3]));
      }
      workgroupBarrier();
      return best;
    }
    ${entryPoint(productThreads(tiling))} {
      let tiles = vec4i(p.size.x, (p.size.y + ${tiling.rows - 1}) / ${tiling.rows}, p.size.zw);
      let origin = unravel(group, tiles) * vec4i(1, ${tiling.rows}, 1, 1);
      let run_start = (p.start.z + origin.z) * p.run_rows;
      let rows = min(p.band_rows, p.count - run_start - (p.start.w + origin.w) * p.band_rows);
      let directions = min(${tiling.rows}, directions_from(origin));
      if (rows <= 0 || directions <= 0) { return; }
      let left = Factor(a_at(origin), p.width, 1, directions, a_order_at(origin));
      var best = vec2f(-1, 0);
      for (var first = 0; first < rows; first += ${tiling.columns}) {
        let right = Factor(b_at(origin), p.width, 1, min(${tiling.columns}, rows - first), b_order_at(origin) + first);
        // The rows of later tiles are shorter still.
        if ((p.pruned == 1) & !may_beat_record(left, right)) { break; }
        best = better_of(best, best_in_tile(thread, left, right, run_start));
      }
      if (thread >= directions) { return; }
      let at = band_best_at(origin + vec4i(0, thread, 0, 0));
      band_best[at] = best.x;
      band_best[at + 1] = best.y;
    }`;
});

/** With pruning, a score that does not beat its record would depend on the tiling, so it becomes 0. */
const BEST_OF_BANDS = `${SHARED_FUNCTIONS}
  ${entryPoint(THREADS)} {
    var index = unravel(group * ${THREADS} + thread, vec4i(p.size.xy, 1, 1));
    if (index.x >= p.size.x || directions_from(index) <= 0) { return; }
    let direction = index_of(order[order_at(index)]);
    let score_at = scores_at(index) + direction;
    let winner_at = winners_at(index) + direction;
    var best = vec2f(-1);
    if (p.start.z > 0) { best = vec2f(scores[score_at], winners[winner_at]); }
    for (; index.z < p.size.z; index.z++) {
      let at = band_best_at(index);
      best = better_of(best, vec2f(band_best[at], band_best[at + 1]));
    }
    let beats_record = best.x > records[records_at(index) + direction];
    scores[score_at] = select(best.x, 0, p.pruned == 1 && !beats_record);
    winners[winner_at] = select(-1, best.y, beats_record);
  }`;
