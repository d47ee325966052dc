import { discard, type NdArray, range, rowsOf } from "../../base/array.ts";
import type { Random } from "../../base/random.ts";
import { withPrefix } from "../../base/records.ts";
import type { Backend } from "../../kernels/backend.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import { uploadVector } from "../../kernels/matrices.ts";
import { bundle, type Tensor, type Tensors } from "../../kernels/tensor.ts";
import { downloadAll, uploadAll } from "../../kernels/transfer.ts";
import { type Activation, recordsOf, stack } from "./activations.ts";
import { unitScoreBounds } from "./pruning.ts";
import { RULES, type Search, type SearchState } from "./search.ts";
import { mergeSearches } from "./search_merge.ts";

/** An f32 holds integers exactly only up to 2²⁴, so on the device an id is two digits in this base. */
const ID_BASE = 2 ** 24;

/** The new contents of some slots. `sources` index a table that has all old slots and then the rows of the batch. */
interface SlotUpdate {
  readonly sources: Operand;
  readonly scores: Operand;
}

/**
 * The search on a GPU. It reads nothing back to the host until it is asked for its state.
 *
 * The activations that it keeps are in a table of slots on the device. The table has one slot for each direction's
 * winner, and then one shortlist for each of `RULES`. A slot has a score, an id and a vector. An empty slot scores −1.
 */
export class DeviceSearch implements Search {
  readonly #backend: Backend;
  readonly #directions: Tensor;
  readonly #directionCount: number;
  /** The numbers 0, 1, … of the directions' slots. */
  readonly #directionSlots: Tensor;
  readonly #unitScoreBounds: Tensor;
  readonly #shortlistSize: number;
  readonly #slotCount: number;
  /** A saved state stays on the host, and is merged with the slots when the state is read. */
  readonly #saved: SearchState | undefined;
  #slots: Tensors<"scores" | "ids" | "vectors" | "largestNorm">;
  #activationCount = 0;

  /** `directions` is `[count, width]`. With a `saved` state, the search continues from there. */
  constructor(backend: Backend, directions: NdArray, shortlistSize: number, saved?: SearchState) {
    const [directionCount, width] = directions.shape;
    const slotCount = directionCount + RULES.length * shortlistSize;
    this.#backend = backend;
    this.#directionCount = directionCount;
    this.#shortlistSize = shortlistSize;
    this.#slotCount = slotCount;
    this.#saved = saved;
    this.#directions = backend.upload(directions);
    this.#unitScoreBounds = uploadVector(backend, unitScoreBounds(directions));
    this.#directionSlots = uploadVector(backend, range(directionCount));
    this.#slots = bundle({
      scores: uploadVector(backend, new Float32Array(slotCount).fill(-1)),
      ids: backend.zeros([slotCount, 2]),
      vectors: backend.zeros([slotCount, width]),
      largestNorm: backend.zeros([1]),
    });
  }

  async observe(rows: Tensor, measures: Tensor, random: Random, firstId: number): Promise<void> {
    const backend = this.#backend;
    const slots = this.#slots;
    const count = rows.shape[0];
    using batch = uploadAll(backend, {
      ids: idDigits(firstId, count),
      draws: { data: new Float32Array(count).map(() => random.uniform()), shape: [count] },
    });
    const records = backend.rows(slots.scores, 0, this.#directionCount);
    const norms = backend.rows(measures, 0, 1);
    const scoresByRule = {
      "linf": backend.rows(measures, 1, 2),
      "hadamard-linf": backend.rows(measures, 2, 3),
      "random": batch.draws,
    };
    const bounds = { lengths: norms, reaches: this.#unitScoreBounds };
    using probed = await backend.probe(rows, count, this.#directions, records, bounds);
    this.#slots = await backend.run((graph) => {
      const updates = [
        this.#updateWinners(graph, records, probed),
        ...RULES.map((rule, index) => this.#updateShortlist(graph, index, scoresByRule[rule])),
      ];
      const sources = graph.concat(updates.map((update) => update.sources), 0);
      return {
        scores: graph.concat(updates.map((update) => update.scores), 0),
        ids: graph.gather(graph.concat([slots.ids, batch.ids], 0), sources),
        vectors: graph.gather(graph.concat([slots.vectors, rows], 0), sources),
        largestNorm: graph.binary("max", slots.largestNorm, graph.reduce("max", graph.reshape(norms, [-1]))),
      };
    });
    slots[Symbol.dispose]();
    this.#activationCount += count;
  }

  async state(): Promise<SearchState> {
    if (this.#saved && this.#activationCount === 0) return this.#saved;
    const { scores, ids, vectors, largestNorm } = await downloadAll(this.#backend, { ...this.#slots });
    const directionCount = this.#directionCount;
    const width = this.#directions.shape[1];
    const activationsById = new Map<number, Activation>();
    const activationIn = (slot: number): Activation => {
      const id = ids.data[2 * slot] * ID_BASE + ids.data[2 * slot + 1];
      return activationsById.getOrInsertComputed(id, () => ({ id, vector: rowsOf(vectors, slot, slot + 1).data }));
    };

    const records = recordsOf(scores.data.slice(0, directionCount), range(directionCount).map(activationIn), width);
    const arrays: SearchState["arrays"] = withPrefix("probe.", { ...records });
    for (const [index, rule] of RULES.entries()) {
      const firstSlot = this.#firstSlotOfShortlist(index);
      const filled = range(this.#shortlistSize).map((i) => firstSlot + i).filter((slot) => scores.data[slot] >= 0);
      const candidates = {
        scores: { data: Float32Array.from(filled, (slot) => scores.data[slot]), shape: [filled.length] },
        ...stack(filled.map(activationIn), width),
      };
      Object.assign(arrays, withPrefix(`${rule}.`, candidates));
    }
    discard(vectors);

    const summary = {
      activations: this.#activationCount,
      largestNorm: largestNorm.data[0],
      // The kernel does not count the pairs that it skips, so all pairs count as scored.
      scoredPairs: this.#activationCount * directionCount,
    };
    const state = { arrays, summary };
    return this.#saved ? mergeSearches(this.#saved, state, this.#shortlistSize) : state;
  }

  [Symbol.dispose](): void {
    for (const resource of [this.#directions, this.#unitScoreBounds, this.#directionSlots, this.#slots]) {
      resource[Symbol.dispose]();
    }
  }

  #firstSlotOfShortlist(ruleIndex: number): number {
    return this.#directionCount + ruleIndex * this.#shortlistSize;
  }

  /** A direction's slot takes the row of the batch that beat its record. If no row did, it keeps its contents. */
  #updateWinners(graph: Graph, records: Operand, probed: Tensors<"scores" | "winners">): SlotUpdate {
    const isBeaten = graph.binary("less", -1, probed.winners);
    const offsetToWinner = graph.sub(graph.add(probed.winners, this.#slotCount), this.#directionSlots);
    return {
      sources: graph.add(this.#directionSlots, graph.mul(isBeaten, offsetToWinner)),
      scores: graph.binary("max", records, probed.scores),
    };
  }

  /** A shortlist's slots take the best among their old contents and the rows of the batch. */
  #updateShortlist(graph: Graph, ruleIndex: number, batchScores: Operand): SlotUpdate {
    const size = this.#shortlistSize;
    const firstSlot = this.#firstSlotOfShortlist(ruleIndex);
    const oldScores = this.#backend.rows(this.#slots.scores, firstSlot, firstSlot + size);
    const allScores = graph.concat([oldScores, graph.reshape(batchScores, [-1])], 0);
    const best = graph.largest(allScores, size);
    const asSlot = graph.add(best, firstSlot);
    // An index from `size` up is a row of the batch, and those rows come after the last slot of the whole table.
    const isFromBatch = graph.binary("less", size - 1, best);
    return {
      sources: graph.add(asSlot, graph.mul(isFromBatch, this.#slotCount - size - firstSlot)),
      scores: graph.reshape(graph.gather(graph.reshape(allScores, [-1, 1]), best), [-1]),
    };
  }
}

/** Gives `count` consecutive ids as `[count, 2]`, with the high digit of each first. */
function idDigits(firstId: number, count: number): NdArray {
  const data = new Float32Array(2 * count);
  for (let i = 0; i < count; i++) {
    data[2 * i] = Math.floor((firstId + i) / ID_BASE);
    data[2 * i + 1] = (firstId + i) % ID_BASE;
  }
  return { data, shape: [count, 2] };
}
