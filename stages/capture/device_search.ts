import { discard, type NdArray, range, rowsOf } from "../../base/array.ts";
import type { Random } from "../../base/random.ts";
import { withPrefix } from "../../base/records.ts";
import type { Backend } from "../../kernels/backend.ts";
import { uploadVector } from "../../kernels/matrices.ts";
import { bundle, type Tensor, type Tensors } from "../../kernels/tensor.ts";
import { downloadAll, uploadAll } from "../../kernels/transfer.ts";
import { type Activation, recordsOf, stack } from "./activations.ts";
import { reachesOf } from "./probe.ts";
import { RULES, type Searching, type SearchState } from "./search.ts";
import { mergeSearches } from "./search_merge.ts";

/** f32 holds an id as two digits in this base. */
const BASE = 2 ** 24;

/**
 * The search on a GPU, which reads nothing back until it is asked for its state. It keeps a slot for each direction's
 * record holder and then `size` for each of `RULES`. Each slot has a score, which is −1 while it is empty, an id and a
 * vector.
 */
export class DeviceSearch implements Searching {
  readonly #backend: Backend;
  readonly #directions: Tensor;
  readonly #reaches: Tensor;
  readonly #size: number;
  readonly #from: SearchState | undefined;
  /** 0, 1, … for the directions. */
  readonly #numbers: Tensor;
  #kept: Tensors<"scores" | "ids" | "vectors" | "largestNorm">;
  #activations = 0;

  /** `directions` is `[count, width]`. Each of `RULES` keeps `size` candidates. */
  constructor(backend: Backend, directions: NdArray, size: number, from?: SearchState) {
    const [count, width] = directions.shape;
    const slots = count + RULES.length * size;
    this.#backend = backend;
    this.#size = size;
    this.#from = from;
    this.#directions = backend.upload(directions);
    this.#reaches = uploadVector(backend, reachesOf(directions));
    this.#numbers = uploadVector(backend, range(count));
    this.#kept = bundle({
      scores: uploadVector(backend, new Float32Array(slots).fill(-1)),
      ids: backend.zeros([slots, 2]),
      vectors: backend.zeros([slots, width]),
      largestNorm: backend.zeros([1]),
    });
  }

  async observe(rows: Tensor, measures: Tensor, random: Random, firstId: number): Promise<void> {
    const [backend, size, [count], [directions]] = [this.#backend, this.#size, rows.shape, this.#directions.shape];
    const [slots] = this.#kept.scores.shape;
    const ids = new Float32Array(2 * count).map((_, i) => {
      const id = firstId + (i >> 1);
      return i % 2 === 0 ? Math.floor(id / BASE) : id % BASE;
    });
    using given = uploadAll(backend, {
      ids: { data: ids, shape: [count, 2] },
      draws: { data: new Float32Array(count).map(() => random.uniform()), shape: [count] },
    });
    const { scores } = this.#kept;
    const records = backend.rows(scores, 0, directions);
    const [lengths, ...peaks] = range(3).map((i) => backend.rows(measures, i, i + 1));
    using found = await backend.probe(rows, count, this.#directions, records, {
      lengths,
      reaches: this.#reaches,
    });
    const next = await backend.run((graph) => {
      // Each slot picks what it will hold from the slots, followed by the new rows.
      const won = graph.binary("less", -1, found.winners);
      const parts = [{
        picks: graph.add(this.#numbers, graph.mul(won, graph.sub(graph.add(found.winners, slots), this.#numbers))),
        scores: graph.binary("max", records, found.scores),
      }];
      for (const [rule, fresh] of [...peaks, given.draws].entries()) {
        const first = directions + rule * size;
        const all = graph.concat([backend.rows(scores, first, first + size), graph.reshape(fresh, [-1])], 0);
        const best = graph.largest(all, size);
        parts.push({
          picks: graph.add(
            graph.add(best, first),
            graph.mul(graph.binary("less", size - 1, best), slots - size - first),
          ),
          scores: graph.reshape(graph.gather(graph.reshape(all, [-1, 1]), best), [-1]),
        });
      }
      const picks = graph.concat(parts.map(({ picks }) => picks), 0);
      return {
        scores: graph.concat(parts.map(({ scores }) => scores), 0),
        ids: graph.gather(graph.concat([this.#kept.ids, given.ids], 0), picks),
        vectors: graph.gather(graph.concat([this.#kept.vectors, rows], 0), picks),
        largestNorm: graph.binary("max", this.#kept.largestNorm, graph.reduce("max", graph.reshape(lengths, [-1]))),
      };
    });
    this.#kept[Symbol.dispose]();
    this.#kept = next;
    this.#activations += count;
  }

  async state(): Promise<SearchState> {
    if (this.#from && this.#activations === 0) return this.#from;
    const { scores, ids, vectors, largestNorm } = await downloadAll(this.#backend, { ...this.#kept });
    const [size, [directions, width]] = [this.#size, this.#directions.shape];
    const known = new Map<number, Activation>();
    const held = (slot: number): Activation => {
      const id = ids.data[2 * slot] * BASE + ids.data[2 * slot + 1];
      return known.getOrInsertComputed(id, () => ({ id, vector: rowsOf(vectors, slot, slot + 1).data }));
    };
    const records = recordsOf(scores.data.slice(0, directions), range(directions).map(held), width);
    const arrays: SearchState["arrays"] = withPrefix("probe.", { ...records });
    for (const [index, rule] of RULES.entries()) {
      const filled = range(size).map((i) => directions + index * size + i).filter((slot) => scores.data[slot] >= 0);
      const own = { data: Float32Array.from(filled, (slot) => scores.data[slot]), shape: [filled.length] };
      Object.assign(arrays, withPrefix(`${rule}.`, { scores: own, ...stack(filled.map(held), width) }));
    }
    discard(vectors);
    const activations = this.#activations;
    // The kernel skips tiles of pairs without counting them.
    const summary = { activations, largestNorm: largestNorm.data[0], scoredPairs: activations * directions };
    return this.#from ? mergeSearches(this.#from, { arrays, summary }, size) : { arrays, summary };
  }

  [Symbol.dispose](): void {
    for (const held of [this.#directions, this.#reaches, this.#numbers, this.#kept]) held[Symbol.dispose]();
  }
}
