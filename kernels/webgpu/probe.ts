import { type ProductTiling, productTilingFor, TILE_MULTIPLE } from "./candidates.ts";
import type { View } from "./kernel.ts";
import type { Launcher } from "./launcher.ts";
import type { Storage } from "./memory.ts";
import { productCode, productThreads } from "./product.ts";
import { ELEMENT_COST } from "./queue.ts";
import { entryPoint, memoized } from "./wgsl.ts";

const THREADS = 64;

/** The bands that a thread compares in one dispatch. llvmpipe silently ends its loops after 65,535 iterations. */
const MAX_BANDS = 4096;

/** The arrays of `Backend.probe`. `scores` and `winners` receive the results. */
export interface ProbeArrays extends Record<"rows" | "directions" | "records" | "scores" | "winners", Storage> {
  readonly bounds?: Record<"lengths" | "reaches", Storage>;
}

/**
 * Records `Backend.probe` for `m` directions and `count` rows. The dot products never leave the registers. The first
 * kernel reduces each band of rows to its best score and row for each direction, and the second picks the best band.
 * Only the tuner and tests pass a `forcedTiling`.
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
  const rowsPerBinding = Math.floor(gpu.budget.elements / width);
  const bandRows = Math.max(1, Math.min(tiling.columns, rowsPerBinding));
  const bands = Math.ceil(count / bandRows);
  const pruned = bounds !== undefined;
  const perDirection = (storage: Storage): View => ({ storage, strides: [1] });
  using bandResults = gpu.floats(2 * m * bands);
  // A pair of a score and a row for each direction and band.
  const bandBest = { storage: bandResults, strides: [2, 2 * m], vectorLength: 2 };
  const reads: Record<string, View> = {
    a: { storage: directions, layout: "blocks", strides: [width], vectorLength: width },
    b: { storage: rows, layout: "blocks", strides: [0, bandRows * width], vectorLength: bandRows * width },
  };
  if (bounds) {
    reads.row_norms = { storage: bounds.lengths, strides: [0, bandRows], vectorLength: bandRows };
    reads.unit_bounds = perDirection(bounds.reaches);
    reads.records = perDirection(records);
  }
  gpu.launch({
    axes: [{ length: m, step: TILE_MULTIPLE }, { length: bands }],
    workgroups: ([m, bands]) => Math.ceil(m / tiling.rows) * bands,
    cost: tiling.columns * width,
    costIsExact: !pruned,
    reads,
    writes: { band_best: bandBest },
    integers: { width, band_rows: bandRows, count },
    code: bestInBandCode(tiling, pruned),
  });
  gpu.launch({
    axes: [{ length: m, step: THREADS }, { length: bands, maxLength: MAX_BANDS, sequential: true }],
    workgroups: ([m]) => Math.ceil(m / THREADS),
    cost: ELEMENT_COST,
    reads: { band_best: bandBest, records: perDirection(records) },
    writes: { scores: perDirection(scores), winners: perDirection(winners) },
    integers: { pruned: Number(pruned) },
    code: BEST_OF_BANDS,
  });
}

/**
 * The first shader. If it is `pruned`, a workgroup that can beat no record multiplies over an inner axis of length 0.
 */
const bestInBandCode = memoized((tiling: ProductTiling, pruned: boolean): string => {
  const blocksPerSide = tiling.perThread / 4;
  const threadColumns = tiling.columns / tiling.perThread;
  const depth = pruned ? "select(0, p.width, may_beat_record(thread, origin, directions.count, rows))" : "p.width";
  return `${productCode(tiling)} ${pruned ? MAY_BEAT_RECORD : ""}
    ${entryPoint(productThreads(tiling))} {
      let origin = vec4i(group / p.size.y * ${tiling.rows}, group % p.size.y, 0, 0);
      let first_row = (p.start.y + origin.y) * p.band_rows;
      let rows = min(p.band_rows, p.count - first_row);
      let directions = Factor(a_at(origin), p.width, 1, min(${tiling.rows}, p.size.x - origin.x));
      let depth = ${depth};
      var c = multiply(thread, directions, Factor(b_at(origin), p.width, 1, rows), depth);
      // Each thread finds the best of its own rows, for four directions at a time, and puts it in workgroup memory.
      for (var q = 0; q < BLOCKS; q += ${blocksPerSide}) {
        var best_scores = vec4f(-1);
        var best_rows = vec4f();
        for (var j = 0; j < ${tiling.perThread}; j++) {
          let row = corner(thread, j >> 2).y + (j & 3);
          let score = abs(c[q + (j >> 2)][j & 3]);
          let is_better = (score > best_scores) & vec4(row < rows);
          best_scores = select(best_scores, score, is_better);
          best_rows = select(best_rows, vec4f(f32(first_row + row)), is_better);
        }
        let slot = 2 * ((corner(thread, q).x >> 2) * ${threadColumns} + thread_position(thread).y);
        staged[slot] = best_scores;
        staged[slot + 1] = best_rows;
      }
      workgroupBarrier();
      // One thread for each direction picks the best of those. The earlier row wins a tie.
      if (thread >= directions.count) { return; }
      var best = vec2f(-1, 0);
      for (var i = 0; i < ${threadColumns}; i++) {
        let slot = 2 * ((thread >> 2) * ${threadColumns} + i);
        let other = vec2f(staged[slot][thread & 3], staged[slot + 1][thread & 3]);
        if (other.x > best.x || (other.x == best.x && other.y < best.y)) { best = other; }
      }
      let at = band_best_at(origin + vec4i(thread, 0, 0, 0));
      band_best[at] = best.x;
      band_best[at + 1] = best.y;
    }`;
});

/**
 * Declares a function that tells whether the bounds allow any row of the workgroup to reach the record of any of its
 * directions. All threads get the same answer, which the barriers in `multiply` require.
 */
const MAY_BEAT_RECORD = `
  fn may_beat_record(thread: i32, origin: vec4i, directions: i32, rows: i32) -> bool {
    if (thread < directions) {
      let index = origin + vec4i(thread, 0, 0, 0);
      let unit_bound = unit_bounds[unit_bounds_at(index)];
      let record = records[records_at(index)];
      var row = 0;
      while (row < rows && row_norms[row_norms_at(origin) + row] * unit_bound < record) { row++; }
      staged[thread] = vec4f(f32(row < rows));
    }
    workgroupBarrier();
    if (thread == 0) {
      var votes = vec4f();
      for (var i = 0; i < directions; i++) { votes += staged[i]; }
      staged[0] = votes;
    }
    return workgroupUniformLoad(&staged[0]).x > 0;
  }`;

/**
 * The second shader. With pruning, a score that does not beat its record would depend on the tiling, so it becomes 0.
 */
const BEST_OF_BANDS = `${entryPoint(THREADS)} {
  var index = vec4i(group * ${THREADS} + thread, 0, 0, 0);
  if (index.x >= p.size.x) { return; }
  var best = vec2f(-1);
  if (p.start.y > 0) { best = vec2f(scores[scores_at(index)], winners[winners_at(index)]); }
  for (; index.y < p.size.y; index.y++) {
    let at = band_best_at(index);
    if (band_best[at] > best.x) { best = vec2f(band_best[at], band_best[at + 1]); }
  }
  let beats_record = best.x > records[records_at(index)];
  scores[scores_at(index)] = select(best.x, min(best.x, 0), p.pruned == 1 && !beats_record);
  winners[winners_at(index)] = select(-1, best.y, beats_record);
}`;
