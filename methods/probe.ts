import { discard, gatherRows, type NdArray, rowsOf, spans, stackRows } from "../base/array.ts";
import type { Backend, Tensor } from "../kernels/backend.ts";

/** gᵀx is N(0, ‖x‖²), so x beats a record above this many times ‖x‖ with probability 3e-12. */
export const REACH = 7;

/** Directions that are skipped or scored together. */
const TILE = 512;
/** Rows wait until they fill this many floats: the more are sorted together, the sooner the records are high. */
const WAITING_FLOATS = 10 * 2 ** 20;
/** The first chunk has this many rows, to set records cheaply; chunks then double until they fill this many floats. */
const [FIRST_CHUNK, CHUNK_FLOATS] = [256, 2 ** 20];

/** What the probe knows: for each direction, the largest |gᵀx| so far and the activation x that holds it. */
export interface Records {
  /** `[directions]` */
  readonly scores: NdArray;
  /** `[directions]`: each direction's row of `vectors`. */
  readonly holders: NdArray<Int32Array>;
  /** `[holders, width]` */
  readonly vectors: NdArray;
  /** `[holders]`: where in the stream each vector stood. */
  readonly ids: NdArray<Float64Array>;
}

interface Activation {
  readonly id: number;
  readonly vector: Float32Array;
}

/** The paper's Algorithm 1 on a stream of activations, which keeps only the current record holders. */
export class Probe {
  /** The pairs of a direction and a row that pruning left to score. */
  scoredPairs = 0;
  readonly #backend: Backend;
  readonly #directions: NdArray;
  readonly #reach: number;
  readonly #scores: Float32Array;
  readonly #holders: Activation[] = [];
  #waiting: Waiting | undefined;
  /** The least record, as of the last rows scored. */
  #lowest = -1;

  /** `directions` is `[count, width]`. A `reach` of infinity turns pruning off. */
  constructor(backend: Backend, directions: NdArray, { reach = REACH, from }: { reach?: number; from?: Records } = {}) {
    this.#backend = backend;
    this.#directions = directions;
    this.#reach = reach;
    this.#scores = from?.scores.data.slice() ?? new Float32Array(directions.shape[0]).fill(-1);
    if (from) {
      const known = Array.from(from.ids.data, (id, i) => ({ id, vector: rowsOf(from.vectors, i, i + 1).data }));
      this.#holders = Array.from(from.holders.data, (row) => known[row]);
      this.#lowest = this.#scores.reduce((a, b) => Math.min(a, b));
    }
  }

  /** Shows the probe `rows` `[n, width]` with their lengths. Row i has the id `firstId` + i. */
  async offer(rows: NdArray, norms: Float32Array, firstId: number): Promise<void> {
    const waiting = this.#waiting ??= Waiting.take(this.#directions);
    for (let i = 0; i < norms.length; i++) {
      if (!this.#reaches(norms[i], this.#lowest)) continue;
      waiting.add(rows, i, norms[i], firstId + i);
      if (waiting.full) await this.#flush(waiting);
    }
  }

  /** The records after all rows offered so far. */
  async records(): Promise<Records> {
    if (this.#waiting) await this.#flush(this.#waiting);
    this.#waiting = this.#waiting?.giveBack(this.#directions);
    const distinct = [...new Set(this.#holders)].sort((a, b) => a.id - b.id);
    const rows = new Map(distinct.map((holder, row) => [holder, row]));
    const shape = [this.#scores.length];
    return {
      scores: { data: this.#scores.slice(), shape },
      holders: { data: Int32Array.from(this.#holders, (holder) => rows.get(holder)!), shape },
      vectors: stackRows(distinct.map(({ vector }) => vector), this.#directions.shape[1]),
      ids: { data: Float64Array.from(distinct, ({ id }) => id), shape: [distinct.length] },
    };
  }

  #reaches(norm: number, record: number): boolean {
    return !(this.#reach * norm < record);
  }

  /** Scores the waiting rows by falling length, each against the tiles of directions whose records it can reach. */
  async #flush(waiting: Waiting): Promise<void> {
    const { rows, norms, ids } = waiting;
    const order = ascending(norms.subarray(0, waiting.count)).reverse();
    for (let start = 0, size = FIRST_CHUNK; start < order.length; size = Math.min(2 * size, waiting.largestChunk)) {
      const chunk = order.subarray(start, start += size);
      // Both orders are by level, so a row stands for all that are as long as its level allows, and so does a record.
      const longest = (position: number): number => LEVEL_RATIO ** 2 * norms[chunk[position]];
      const open = ascending(this.#scores).filter((j) => this.#reaches(longest(0), this.#scores[j]));
      if (open.length === 0) break;
      using uploaded = this.#backend.upload(gather(rows, chunk, waiting.chunk));
      const winners = new Map<number, Activation>();
      const winner = (row: number): Activation =>
        winners.get(row) ?? winners.set(row, { id: ids[row], vector: gatherRows(rows, [row]).data }).get(row)!;
      let count = chunk.length;
      for (const [first, last] of spans(open.length, TILE)) {
        while (!this.#reaches(longest(count - 1), this.#scores[open[first]])) count--;
        await this.#score(uploaded, count, open.subarray(first, last), (position) => winner(chunk[position]));
      }
    }
    waiting.count = 0;
    this.#lowest = this.#scores.reduce((a, b) => Math.min(a, b));
  }

  /** Updates the records of `members` by the first `count` of `rows`. */
  async #score(rows: Tensor, count: number, members: Int32Array, winner: (row: number) => Activation): Promise<void> {
    const backend = this.#backend;
    using directions = backend.upload(gather(this.#directions, members, this.#waiting!.tile));
    const bars = new Float32Array(members.length).map((_, i) => this.#scores[members[i]]);
    using records = backend.upload({ data: bars, shape: [bars.length] });
    using found = await backend.probe(rows, count, directions, records);
    const [scores, winners] = [await backend.view(found.scores), await backend.view(found.winners)];
    this.scoredPairs += count * members.length;
    members.forEach((direction, i) => {
      if (winners.data[i] < 0) return;
      this.#holders[direction] = winner(winners.data[i]);
      this.#scores[direction] = scores.data[i];
    });
  }
}

/** Frees `directions`, with the memory that their finished probes have kept for the next. */
export function discardDirections(directions: NdArray): void {
  discard(Waiting.take(directions).rows);
  discard(directions);
}

/** Rows that wait to be scored, with their lengths and ids, and room to gather a chunk of them and a tile of directions. */
class Waiting {
  /** Fresh memory costs more than filling it, so each layer's probe takes over the last one's. */
  static readonly #spare = new WeakMap<NdArray, Waiting>();
  readonly rows: NdArray;
  readonly norms: Float32Array;
  readonly ids: Float64Array;
  readonly largestChunk: number;
  readonly chunk: Float32Array;
  readonly tile: Float32Array;
  count = 0;

  private constructor(width: number) {
    const capacity = Math.ceil(WAITING_FLOATS / width);
    this.rows = { data: new Float32Array(capacity * width), shape: [capacity, width] };
    this.norms = new Float32Array(capacity);
    this.ids = new Float64Array(capacity);
    this.largestChunk = Math.max(FIRST_CHUNK, Math.ceil(CHUNK_FLOATS / width));
    this.chunk = new Float32Array(this.largestChunk * width);
    this.tile = new Float32Array(TILE * width);
  }

  static take(directions: NdArray): Waiting {
    const waiting = Waiting.#spare.get(directions) ?? new Waiting(directions.shape[1]);
    Waiting.#spare.delete(directions);
    return waiting;
  }

  giveBack(directions: NdArray): undefined {
    Waiting.#spare.set(directions, this);
  }

  get full(): boolean {
    return this.count === this.ids.length;
  }

  add(rows: NdArray, row: number, norm: number, id: number): void {
    copyRow(rows.data, row, this.rows.data, this.count, rows.shape[1]);
    this.norms[this.count] = norm;
    this.ids[this.count++] = id;
  }
}

/** A float's upper 16 bits, which order the numbers from 0 up to within 1%. Negative ones count as 0. */
const LEVELS = 2 ** 15;
/** How much larger a number can be than another of its level. */
const LEVEL_RATIO = 1 + 2 ** -7;

/** The indices of `values` by rising level. Pruning needs no finer order, and counting takes a tenth of a sort's time. */
function ascending(values: Float32Array): Int32Array {
  const bits = new Int32Array(values.buffer, values.byteOffset, values.length);
  const starts = new Int32Array(LEVELS + 1);
  for (let i = 0; i < bits.length; i++) starts[Math.max(bits[i] >> 16, 0) + 1]++;
  for (let level = 0; level < LEVELS; level++) starts[level + 1] += starts[level];
  const order = new Int32Array(bits.length);
  for (let i = 0; i < bits.length; i++) order[starts[Math.max(bits[i] >> 16, 0)]++] = i;
  return order;
}

/** Copies a row between arrays of one width. For a head's few values, a loop is quicker than making a view. */
function copyRow(source: Float32Array, from: number, target: Float32Array, to: number, width: number): void {
  if (width > 128) return target.set(source.subarray(from * width, (from + 1) * width), to * width);
  for (let i = from * width, j = to * width, end = i + width; i < end;) target[j++] = source[i++];
}

function gather({ data, shape: [, width] }: NdArray, rows: Int32Array, into: Float32Array): NdArray {
  for (let i = 0; i < rows.length; i++) copyRow(data, rows[i], into, i, width);
  return { data: into.subarray(0, rows.length * width), shape: [rows.length, width] };
}
