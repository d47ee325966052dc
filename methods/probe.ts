import { gatherRows, type NdArray, rowsOf, spans, stackRows } from "../base/array.ts";
import type { Backend, Tensor } from "../kernels/backend.ts";

/** gᵀx is N(0, ‖x‖²), so x beats a record above this many times ‖x‖ with probability 3e-12. */
export const REACH = 7;

/** Directions that are skipped or scored together. */
const TILE = 512;
/** Rows wait until they fill this many floats: the more are sorted together, the sooner the records are high. */
const WAITING_FLOATS = 8 * 2 ** 20;
/** The first chunk of rows is small, to set records cheaply; chunks then double up to the second size. */
const [FIRST_CHUNK, LARGEST_CHUNK] = [256, 8192];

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
  readonly #waiting: Waiting;
  /** The least record, as of the last rows scored. */
  #lowest = -1;

  /** `directions` is `[count, width]`. A `reach` of infinity turns pruning off. */
  constructor(backend: Backend, directions: NdArray, { reach = REACH, from }: { reach?: number; from?: Records } = {}) {
    this.#backend = backend;
    this.#directions = directions;
    this.#reach = reach;
    this.#scores = from?.scores.data.slice() ?? new Float32Array(directions.shape[0]).fill(-1);
    this.#waiting = new Waiting(directions.shape[1]);
    if (from) {
      const known = Array.from(from.ids.data, (id, i) => ({ id, vector: rowsOf(from.vectors, i, i + 1).data }));
      this.#holders = Array.from(from.holders.data, (row) => known[row]);
      this.#lowest = this.#scores.reduce((a, b) => Math.min(a, b));
    }
  }

  /** Shows the probe `rows` `[n, width]` with their lengths. Row i has the id `firstId` + i. */
  async offer(rows: NdArray, norms: Float32Array, firstId: number): Promise<void> {
    const width = rows.shape[1];
    for (let i = 0; i < norms.length; i++) {
      if (!this.#reaches(norms[i], this.#lowest)) continue;
      this.#waiting.add(rows.data.subarray(i * width, (i + 1) * width), norms[i], firstId + i);
      if (this.#waiting.full) await this.#flush();
    }
  }

  /** The records after all rows offered so far. */
  async records(): Promise<Records> {
    await this.#flush();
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
  async #flush(): Promise<void> {
    const { rows, norms, ids } = this.#waiting;
    const order = ascending(norms.subarray(0, this.#waiting.count)).reverse();
    for (let start = 0, size = FIRST_CHUNK; start < order.length; size = Math.min(2 * size, LARGEST_CHUNK)) {
      const chunk = order.subarray(start, start += size);
      const open = ascending(this.#scores).filter((j) => this.#reaches(norms[chunk[0]], this.#scores[j]));
      if (open.length === 0) break;
      using uploaded = this.#backend.upload(gatherRows(rows, chunk));
      const winners = new Map<number, Activation>();
      const winner = (row: number): Activation =>
        winners.get(row) ?? winners.set(row, { id: ids[row], vector: gatherRows(rows, [row]).data }).get(row)!;
      let count = chunk.length;
      for (const [first, last] of spans(open.length, TILE)) {
        while (!this.#reaches(norms[chunk[count - 1]], this.#scores[open[first]])) count--;
        await this.#score(uploaded, count, open.subarray(first, last), (position) => winner(chunk[position]));
      }
    }
    this.#waiting.count = 0;
    this.#lowest = this.#scores.reduce((a, b) => Math.min(a, b));
  }

  /** Updates the records of `members` by the first `count` of `rows`. */
  async #score(rows: Tensor, count: number, members: Int32Array, winner: (row: number) => Activation): Promise<void> {
    const backend = this.#backend;
    using directions = backend.upload(gatherRows(this.#directions, members));
    using records = backend.upload(gatherRows({ data: this.#scores, shape: [this.#scores.length] }, members));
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

/** Rows that wait to be scored, with their lengths and ids. */
class Waiting {
  readonly rows: NdArray;
  readonly norms: Float32Array;
  readonly ids: Float64Array;
  count = 0;

  constructor(width: number) {
    const capacity = Math.min(Math.ceil(WAITING_FLOATS / width), MOST_SORTED);
    this.rows = { data: new Float32Array(capacity * width), shape: [capacity, width] };
    this.norms = new Float32Array(capacity);
    this.ids = new Float64Array(capacity);
  }

  get full(): boolean {
    return this.count === this.ids.length;
  }

  add(row: Float32Array, norm: number, id: number): void {
    this.rows.data.set(row, this.count * row.length);
    this.norms[this.count] = norm;
    this.ids[this.count++] = id;
  }
}

const MOST_SORTED = 2 ** 20;

/** The indices of `values` in rising order, negative ones counting as 0. A sort with no comparator is much faster. */
function ascending(values: Float32Array): Int32Array {
  const bits = new Int32Array(values.buffer, values.byteOffset, values.length);
  const keys = new Float64Array(values.length);
  for (let i = 0; i < keys.length; i++) keys[i] = Math.max(bits[i], 0) * MOST_SORTED + i;
  keys.sort();
  const order = new Int32Array(keys.length);
  for (let i = 0; i < keys.length; i++) order[i] = keys[i] - Math.floor(keys[i] / MOST_SORTED) * MOST_SORTED;
  return order;
}
