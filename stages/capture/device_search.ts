import { discard, type NdArray, range, rowsOf } from "../../base/array.ts";
import type { Random } from "../../base/random.ts";
import { withPrefix } from "../../base/records.ts";
import type { Backend } from "../../kernels/backend.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import { uploadVector } from "../../kernels/matrices.ts";
import { bundle, type Tensor, type Tensors } from "../../kernels/tensor.ts";
import { downloadAll, evaluate } from "../../kernels/transfer.ts";
import { type Activation, recordsOf, stack } from "./activations.ts";
import { unitScoreBounds } from "./pruning.ts";
import { RULES, type Search, type SearchState, type SearchSummary } from "./search.ts";
import { mergeSearches, mergeSummaries } from "./search_merge.ts";

/** An update moves every slot, so it waits for this many batches, unless they would exceed `MAX_WAITING_FLOATS`. */
const BATCHES_PER_UPDATE = 4;
const MAX_WAITING_FLOATS = 2 ** 25;

/** A batch of rows, by its first row in the table and that row's id. */
interface Batch {
  readonly firstRow: number;
  readonly firstId: number;
}

/** The new contents of some slots. `sources` are rows of the table before the update. */
interface SlotUpdate {
  readonly sources: Operand;
  readonly scores: Operand;
}

/**
 * The search on a GPU. It reads nothing back to the host until it is asked for its state.
 *
 * The activations that it keeps are in a table of slots on the device. The table has one slot for each direction's
 * winner, and then one shortlist for each of `RULES`. A slot has a score, an origin and a vector. An empty slot scores
 * −1. Behind the slots, the table has room for the rows that wait for the next update.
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
  /** An f32 cannot hold an id. A slot's origin is the number of the update that took it, and its row at that time. */
  #slots: Tensors<"scores" | "origins" | "largestNorm">;
  #table: Tensor;
  /** The three measures of the waiting rows, as one vector for each. */
  #measures: Tensor[] = [];
  /** The scores of the waiting rows under the rule `random`. Its length is the room for such rows. */
  #draws = new Float32Array(0);
  #waitingCount = 0;
  /** The batches of each update. The last update is still to come. */
  readonly #batchesByUpdate: Batch[][] = [[]];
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
      origins: backend.zeros([slotCount, 2]),
      largestNorm: backend.zeros([1]),
    });
    this.#table = backend.zeros([slotCount, width]);
  }

  async observe(rows: Tensor, measures: Tensor, random: Random, firstId: number): Promise<void> {
    const backend = this.#backend;
    const count = rows.shape[0];
    await this.#makeRoomFor(count);
    const start = this.#waitingCount;
    const firstRow = this.#slotCount + start;
    await backend.copy(backend.rows(this.#table, firstRow, firstRow + count), rows);
    for (const [i, measure] of this.#measures.entries()) {
      await backend.copy(backend.rows(measure, start, start + count), backend.rows(measures, i, i + 1));
    }
    const draws = this.#draws;
    for (let i = 0; i < count; i++) draws[start + i] = random.uniform();
    this.#batchesByUpdate.at(-1)!.push({ firstRow, firstId });
    this.#waitingCount += count;
    this.#activationCount += count;
  }

  async summary(): Promise<SearchSummary> {
    await this.#update();
    const summary = this.#ownSummary(await this.#backend.download(this.#slots.largestNorm));
    return this.#saved ? mergeSummaries(this.#saved.summary, summary) : summary;
  }

  async state(): Promise<SearchState> {
    if (this.#saved && this.#activationCount === 0) return this.#saved;
    await this.#update();
    const slots = { ...this.#slots, vectors: this.#backend.rows(this.#table, 0, this.#slotCount) };
    const { scores, origins, vectors, largestNorm } = await downloadAll(this.#backend, slots);
    const directionCount = this.#directionCount;
    const width = this.#directions.shape[1];
    const activationsById = new Map<number, Activation>();
    const activationIn = (slot: number): Activation => {
      const id = this.#idOf(origins.data[2 * slot], origins.data[2 * slot + 1]);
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

    const state = { arrays, summary: this.#ownSummary(largestNorm) };
    return this.#saved ? mergeSearches(this.#saved, state, this.#shortlistSize) : state;
  }

  [Symbol.dispose](): void {
    const constants = [this.#directions, this.#unitScoreBounds, this.#directionSlots];
    for (const resource of [...constants, this.#slots, this.#table, ...this.#measures]) resource[Symbol.dispose]();
  }

  /** The summary without that of a saved state. The kernel does not count the pairs that it skips, so all count. */
  #ownSummary(largestNorm: NdArray): SearchSummary {
    const activations = this.#activationCount;
    return { activations, largestNorm: largestNorm.data[0], scoredPairs: activations * this.#directionCount };
  }

  #idOf(update: number, row: number): number {
    const batches = this.#batchesByUpdate[Math.trunc(update)];
    const { firstRow, firstId } = batches.findLast((batch) => batch.firstRow <= row) ?? batches[0];
    return firstId + row - firstRow;
  }

  /** Updates the slots if `count` more rows cannot wait, and lengthens the table if it is too short even then. */
  async #makeRoomFor(count: number): Promise<void> {
    if (this.#waitingCount + count <= this.#draws.length) return;
    await this.#update();
    if (count <= this.#draws.length) return;
    const backend = this.#backend;
    const width = this.#directions.shape[1];
    const room = count * Math.max(1, Math.min(BATCHES_PER_UPDATE, Math.floor(MAX_WAITING_FLOATS / (count * width))));
    using shortTable = this.#table;
    this.#table = backend.zeros([this.#slotCount + room, width]);
    await backend.copy(backend.rows(this.#table, 0, this.#slotCount), backend.rows(shortTable, 0, this.#slotCount));
    for (const measure of this.#measures) measure[Symbol.dispose]();
    this.#measures = range(3).map(() => backend.zeros([room]));
    this.#draws = new Float32Array(room);
  }

  /** Lets the waiting rows compete for the slots. */
  async #update(): Promise<void> {
    const count = this.#waitingCount;
    if (count === 0) return;
    const backend = this.#backend;
    const slotCount = this.#slotCount;
    using slots = this.#slots;
    const [norms, peaks, rotatedPeaks] = this.#measures.map((measure) => backend.rows(measure, 0, count));
    using draws = uploadVector(backend, this.#draws.subarray(0, count));
    const scoresByRule = { "linf": peaks, "hadamard-linf": rotatedPeaks, "random": draws };
    const records = backend.rows(slots.scores, 0, this.#directionCount);
    const bounds = { lengths: norms, reaches: this.#unitScoreBounds };
    const waitingRows = backend.rows(this.#table, slotCount, slotCount + count);
    using probed = await backend.probe(waitingRows, count, this.#directions, records, bounds);
    using updateNumber = uploadVector(backend, [this.#batchesByUpdate.length - 1]);
    const { sources, scores, origins, largestNorm } = await backend.run((graph) => {
      const updates = [
        this.#updateWinners(graph, records, probed),
        ...RULES.map((rule, index) => this.#updateShortlist(graph, index, scoresByRule[rule])),
      ];
      const sources = graph.concat(updates.map((update) => update.sources), 0);
      return {
        sources,
        scores: graph.concat(updates.map((update) => update.scores), 0),
        origins: this.#updateOrigins(graph, sources, updateNumber),
        largestNorm: graph.binary("max", slots.largestNorm, graph.reduce("max", norms)),
      };
    });
    using sourceRows = sources;
    this.#slots = bundle({ scores, origins, largestNorm });
    using vectors = await evaluate(backend, (graph) => graph.gather(this.#table, sourceRows));
    await backend.copy(backend.rows(this.#table, 0, slotCount), vectors);
    this.#waitingCount = 0;
    this.#batchesByUpdate.push([]);
  }

  /** A slot that takes a waiting row has its origin in this update. Any other takes the origin of its old slot. */
  #updateOrigins(graph: Graph, sources: Operand, updateNumber: Operand): Operand {
    const lastSlot = this.#slotCount - 1;
    const rows = graph.reshape(sources, [-1, 1]);
    const isNew = graph.binary("less", lastSlot, rows);
    const ofNew = graph.concat([graph.mul(isNew, updateNumber), graph.mul(isNew, rows)], 1);
    const ofOld = graph.gather(this.#slots.origins, graph.binary("min", sources, lastSlot));
    return graph.add(ofNew, graph.mul(ofOld, graph.sub(1, isNew)));
  }

  #firstSlotOfShortlist(ruleIndex: number): number {
    return this.#directionCount + ruleIndex * this.#shortlistSize;
  }

  /** A direction's slot takes the waiting row that beat its record. If no row did, it keeps its contents. */
  #updateWinners(graph: Graph, records: Operand, probed: Tensors<"scores" | "winners">): SlotUpdate {
    const isBeaten = graph.binary("less", -1, probed.winners);
    const offsetToWinner = graph.sub(graph.add(probed.winners, this.#slotCount), this.#directionSlots);
    return {
      sources: graph.add(this.#directionSlots, graph.mul(isBeaten, offsetToWinner)),
      scores: graph.binary("max", records, probed.scores),
    };
  }

  /** A shortlist's slots take the best among their old contents and the waiting rows. */
  #updateShortlist(graph: Graph, ruleIndex: number, waitingScores: Operand): SlotUpdate {
    const size = this.#shortlistSize;
    const firstSlot = this.#firstSlotOfShortlist(ruleIndex);
    const oldScores = this.#backend.rows(this.#slots.scores, firstSlot, firstSlot + size);
    const allScores = graph.concat([oldScores, waitingScores], 0);
    const best = graph.largest(allScores, size);
    const asSlot = graph.add(best, firstSlot);
    // An index from `size` up is a waiting row, and those come after the last slot of the whole table.
    const isWaiting = graph.binary("less", size - 1, best);
    return {
      sources: graph.add(asSlot, graph.mul(isWaiting, this.#slotCount - size - firstSlot)),
      scores: graph.reshape(graph.gather(graph.reshape(allScores, [-1, 1]), best), [-1]),
    };
  }
}
