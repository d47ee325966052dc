import { gatherRows, type NdArray, range, rowsOf, spans, stackRows } from "../base/array.ts";
import type { Backend, Tensor } from "../kernels/backend.ts";

/** gᵀx is N(0, ‖x‖²), so x beats a record above this many times ‖x‖ with probability 3e-12. */
export const REACH = 7;

/** Directions that are skipped or scored together. */
const TILE = 512;
/** Rows wait until they fill this many floats: the more are sorted together, the sooner the records are high. */
const PENDING_FLOATS = 12 * 2 ** 20;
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

interface DirectionTile {
  readonly members: number[];
  readonly tensor: Tensor;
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
  #pending: (Activation & { readonly norm: number })[] = [];

  /** `directions` is `[count, width]`. A `reach` of infinity turns pruning off. */
  constructor(backend: Backend, directions: NdArray, { reach = REACH, from }: { reach?: number; from?: Records } = {}) {
    this.#backend = backend;
    this.#directions = directions;
    this.#reach = reach;
    this.#scores = from?.scores.data.slice() ?? new Float32Array(directions.shape[0]).fill(-1);
    if (from) {
      const known = Array.from(from.ids.data, (id, i) => ({ id, vector: rowsOf(from.vectors, i, i + 1).data }));
      this.#holders = Array.from(from.holders.data, (row) => known[row]);
    }
  }

  /** Shows the probe `rows` `[n, width]` with their lengths. Row i has the id `firstId` + i. */
  async offer(rows: NdArray, norms: Float32Array, firstId: number): Promise<void> {
    const lowest = this.#scores.reduce((a, b) => Math.min(a, b));
    const kept = range(norms.length).filter((i) => this.#reaches(norms[i], lowest));
    const { data, shape: [, width] } = gatherRows(rows, kept);
    kept.forEach((row, i) =>
      this.#pending.push({ id: firstId + row, norm: norms[row], vector: data.subarray(i * width, (i + 1) * width) })
    );
    if (this.#pending.length * width >= PENDING_FLOATS) await this.#flush();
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
    const order = this.#pending.sort((a, b) => b.norm - a.norm);
    this.#pending = [];
    for (let start = 0, size = FIRST_CHUNK; start < order.length; size = Math.min(2 * size, LARGEST_CHUNK)) {
      const chunk = order.slice(start, start += size);
      using tiles = this.#tilesWithin(chunk[0].norm);
      if (tiles.list.length === 0) break;
      using uploaded = this.#backend.upload(stackRows(chunk.map(({ vector }) => vector), this.#directions.shape[1]));
      const winners = new Map<number, Activation>();
      for (const { members, tensor } of tiles.list) {
        const bar = Float32Array.from(members, (direction) => this.#scores[direction]);
        const count = chunk.findLastIndex(({ norm }) => this.#reaches(norm, bar[0])) + 1;
        using records = this.#backend.upload({ data: bar, shape: [bar.length] });
        using found = await this.#backend.probe(uploaded, count, tensor, records);
        const [scores, best] = [await this.#backend.view(found.scores), await this.#backend.view(found.winners)];
        this.scoredPairs += count * members.length;
        best.data.forEach((row, i) => {
          if (row < 0) return;
          if (!winners.has(row)) winners.set(row, { id: chunk[row].id, vector: chunk[row].vector.slice() });
          this.#holders[members[i]] = winners.get(row)!;
          this.#scores[members[i]] = scores.data[i];
        });
      }
    }
  }

  /** The directions that a row of length `norm` can reach, by rising record, in tiles on the device. */
  #tilesWithin(norm: number): { list: DirectionTile[] } & Disposable {
    const scores = this.#scores;
    const open = range(scores.length).filter((j) => this.#reaches(norm, scores[j]));
    open.sort((a, b) => scores[a] - scores[b]);
    const list = spans(open.length, TILE).map(([start, end]) => {
      const members = open.slice(start, end);
      return { members, tensor: this.#backend.upload(gatherRows(this.#directions, members)) };
    });
    return { list, [Symbol.dispose]: () => list.forEach(({ tensor }) => tensor[Symbol.dispose]()) };
  }
}
