import { discard, gatherRows, type NdArray, spans } from "../../base/array.ts";
import type { Backend } from "../../kernels/backend.ts";
import { forEachInLanes } from "../../kernels/lanes.ts";
import type { Tensor } from "../../kernels/tensor.ts";
import { type Activation, type ProbeRecords, recordsOf, unstack } from "./activations.ts";
import { BUCKET_RATIO, coarseArgsort } from "./coarse_sort.ts";
import { rowNorms, unitScoreBounds } from "./pruning.ts";
import { gatherRowsInto, RowBuffer } from "./row_buffer.ts";

/** A previewed row is multiplied by this, which is so far below 1 that no rounding lets it beat the real row. */
const PREVIEW_SCALE = 0.9;
/** A tile is this many directions, which are scored or skipped together. */
const TILE_DIRECTIONS = 512;
/** Rows are scored in chunks. The first chunk is small, so that it sets high records at little cost. */
const FIRST_CHUNK_ROWS = 256;
/** Each later chunk is twice as large as the one before, until it has this many floats. */
const MAX_CHUNK_FLOATS = 2 ** 20;

/** The working memory of a probe. */
interface Scratch {
  readonly buffer: RowBuffer;
  readonly maxChunkRows: number;
  /** Room for the rows of one chunk. */
  readonly chunk: Float32Array;
  /** Room for one tile each. Several tiles may be scored at once. */
  readonly freeTiles: Float32Array[];
}

/** Allocating memory costs more than filling it, so a probe leaves its scratch to the next with the same directions. */
const spareScratch = new WeakMap<NdArray, Scratch>();

/**
 * The paper's Algorithm 1, run on activations as they are computed. For each direction g it keeps only the record,
 * which is the largest |gᵀx| so far, and the winner x that set it. It skips the pairs that `pruning.ts` rules out.
 */
export class Probe {
  /** The number of pairs of a direction and a row that were not skipped. */
  scoredPairs = 0;
  readonly #backend: Backend;
  readonly #directions: NdArray;
  readonly #unitScoreBounds: Float32Array;
  /** Each direction's record, or −1 before it has one. */
  readonly #scores: Float32Array;
  readonly #winners: Activation[] = [];
  /** For each direction, the norm below which a row cannot beat the record. It is updated after each chunk. */
  readonly #requiredNorms: Float32Array;
  #smallestRequiredNorm = 0;
  #scratch: Scratch | undefined;

  /**
   * `directions` is `[count, width]`. With `saved` records, the probe continues from them. `cosine` replaces the
   * `pruningCosine`, and infinity turns pruning off.
   */
  constructor(
    backend: Backend,
    directions: NdArray,
    { cosine, saved }: { cosine?: number; saved?: ProbeRecords } = {},
  ) {
    this.#backend = backend;
    this.#directions = directions;
    this.#unitScoreBounds = unitScoreBounds(directions, cosine);
    this.#scores = saved?.scores.data.slice() ?? new Float32Array(directions.shape[0]).fill(-1);
    if (saved) {
      const activations = unstack(saved);
      this.#winners = Array.from(saved.holders.data, (row) => activations[row]);
    }
    this.#requiredNorms = new Float32Array(directions.shape[0]);
    this.#updateRequiredNorms();
  }

  /** Offers `rows` `[n, width]` with their L2 norms. Row i has the id `firstId` + i. */
  async offer(rows: NdArray, norms: Float32Array, firstId: number): Promise<void> {
    this.#scratch ??= takeScratch(this.#directions);
    const { buffer } = this.#scratch;
    let nextRow = 0;
    while (nextRow < norms.length) {
      nextRow = buffer.append(rows, norms, firstId, nextRow, this.#smallestRequiredNorm);
      if (buffer.isFull) await this.#scoreBuffer(this.#scratch);
    }
  }

  /**
   * Offers slightly shrunk copies of large rows ahead of time, so that their records prune the rows in between. The
   * caller must later offer the real rows, equal up to rounding and with the same ids, which then take those records.
   */
  async preview({ data, shape }: NdArray, firstId: number): Promise<void> {
    const shrunk = { data: data.map((value) => PREVIEW_SCALE * value), shape };
    await this.offer(shrunk, rowNorms(shrunk), firstId);
  }

  /** Scores the rows that have been offered and still wait in the buffer. */
  async flush(): Promise<void> {
    if (!this.#scratch) return;
    await this.#scoreBuffer(this.#scratch);
    spareScratch.set(this.#directions, this.#scratch);
    this.#scratch = undefined;
  }

  /** Returns the records after all rows that have been offered so far. */
  async records(): Promise<ProbeRecords> {
    await this.flush();
    return recordsOf(this.#scores.slice(), this.#winners, this.#directions.shape[1]);
  }

  #updateRequiredNorms(): void {
    this.#smallestRequiredNorm = Infinity;
    for (let direction = 0; direction < this.#requiredNorms.length; direction++) {
      this.#requiredNorms[direction] = this.#scores[direction] / this.#unitScoreBounds[direction];
      this.#smallestRequiredNorm = Math.min(this.#smallestRequiredNorm, this.#requiredNorms[direction]);
    }
  }

  /** Scores the buffered rows and empties the buffer. The largest rows go first, so that the records rise early. */
  async #scoreBuffer({ buffer, maxChunkRows, chunk: chunkMemory }: Scratch): Promise<void> {
    const rowsByFallingNorm = coarseArgsort(buffer.norms.subarray(0, buffer.count)).reverse();
    let start = 0;
    let chunkSize = FIRST_CHUNK_ROWS;
    while (start < rowsByFallingNorm.length) {
      const chunk = rowsByFallingNorm.subarray(start, start + chunkSize);
      const largestNorm = paddedNorm(buffer, chunk[0]);
      const beatable = coarseArgsort(this.#requiredNorms)
        .filter((direction) => this.#requiredNorms[direction] <= largestNorm);
      if (beatable.length === 0) break;
      using rows = this.#backend.upload(gatherRowsInto(buffer.rows, chunk, chunkMemory));
      await this.#scoreChunk(buffer, chunk, rows, beatable);
      this.#updateRequiredNorms();
      start += chunkSize;
      chunkSize = Math.min(2 * chunkSize, maxChunkRows);
    }
    buffer.count = 0;
  }

  /**
   * Scores one chunk, tile by tile. `chunk` lists rows of the buffer by falling norm, and `rows` holds their vectors.
   * `directions` are in order of rising required norm, so each tile needs fewer of the rows than the one before.
   */
  async #scoreChunk(buffer: RowBuffer, chunk: Int32Array, rows: Tensor, directions: Int32Array): Promise<void> {
    // A row that wins several directions is copied out of the buffer only once.
    const copies = new Map<number, Activation>();
    const activationAt = (position: number): Activation =>
      copies.getOrInsertComputed(chunk[position], (row) => ({
        id: buffer.ids[row],
        vector: gatherRows(buffer.rows, [row]).data,
      }));
    let rowCount = chunk.length;
    const tileBytes = 4 * TILE_DIRECTIONS * rows.shape[1];
    await forEachInLanes(this.#backend, spans(directions.length, TILE_DIRECTIONS), tileBytes, ([start, end]) => {
      const tile = directions.subarray(start, end);
      while (paddedNorm(buffer, chunk[rowCount - 1]) < this.#requiredNorms[tile[0]]) rowCount--;
      return this.#scoreTile(tile, rows, rowCount, activationAt);
    });
  }

  /** Scores the first `rowCount` of `rows` against the directions whose indices are in `tile`, and updates records. */
  async #scoreTile(
    tile: Int32Array,
    rows: Tensor,
    rowCount: number,
    activationAt: (position: number) => Activation,
  ): Promise<void> {
    const backend = this.#backend;
    const { freeTiles } = this.#scratch!;
    const tileMemory = freeTiles.pop() ?? new Float32Array(TILE_DIRECTIONS * rows.shape[1]);
    using directions = backend.upload(gatherRowsInto(this.#directions, tile, tileMemory));
    const oldScores = new Float32Array(tile.length).map((_, i) => this.#scores[tile[i]]);
    using records = backend.upload({ data: oldScores, shape: [tile.length] });
    using probed = await backend.probe(rows, rowCount, directions, records);
    const scores = await backend.view(probed.scores);
    const winners = await backend.view(probed.winners);
    freeTiles.push(tileMemory);
    this.scoredPairs += rowCount * tile.length;
    for (let i = 0; i < tile.length; i++) {
      if (winners.data[i] < 0) continue;
      this.#winners[tile[i]] = activationAt(winners.data[i]);
      this.#scores[tile[i]] = scores.data[i];
    }
  }
}

/** Frees `directions`, and the buffer that the last probe with those directions left behind. */
export function discardDirections(directions: NdArray): void {
  const scratch = spareScratch.get(directions);
  spareScratch.delete(directions);
  if (scratch) discard(scratch.buffer.rows);
  discard(directions);
}

function takeScratch(directions: NdArray): Scratch {
  const spare = spareScratch.get(directions);
  spareScratch.delete(directions);
  if (spare) return spare;
  const width = directions.shape[1];
  const maxChunkRows = Math.max(FIRST_CHUNK_ROWS, Math.ceil(MAX_CHUNK_FLOATS / width));
  return { buffer: new RowBuffer(width), maxChunkRows, chunk: new Float32Array(maxChunkRows * width), freeTiles: [] };
}

/**
 * A row's norm with a margin for two coarse sorts. A later row may be larger by one `BUCKET_RATIO`, and a later
 * direction may require a norm that is smaller by another.
 */
function paddedNorm(buffer: RowBuffer, row: number): number {
  return BUCKET_RATIO ** 2 * buffer.norms[row];
}
