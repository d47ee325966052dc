import { discard, type NdArray, range, rowsOf } from "../../base/array.ts";
import { withPrefix } from "../../base/records.ts";
import type { Backend } from "../../kernels/backend.ts";
import { uploadVector } from "../../kernels/matrices.ts";
import type { Slots } from "../../kernels/slots.ts";
import { bundle, type Tensor, type Tensors } from "../../kernels/tensor.ts";
import { downloadAll, evaluate } from "../../kernels/transfer.ts";
import { type Activation, recordsOf } from "./activations.ts";
import { unitScoreBounds } from "./pruning.ts";
import { RandomShortlist } from "./random_shortlist.ts";
import { RULES, type Search, type SearchState, type SearchSummary, type WindowRows } from "./search.ts";
import { mergeSearches, mergeSummaries } from "./search_merge.ts";
import { stackCandidates } from "./shortlist.ts";

/** What the shortlists rank the rows by: the three `measureRows`, and then a random draw. */
const RANKINGS = ["norm", "linf", "hadamard-linf", "random"] as const;

/** The probe's directions `[count, width]` on the device, and their `unitScoreBounds`. */
export type DeviceDirections = Tensors<"vectors" | "reaches">;

/** Puts directions on the device, where several searches can share them. */
export function uploadDirections(backend: Backend, directions: NdArray): DeviceDirections {
  return bundle({ vectors: backend.upload(directions), reaches: uploadVector(backend, unitScoreBounds(directions)) });
}

/** The ids of a batch's rows. The batch consists of equally many rows from each of some windows. */
interface Batch {
  readonly rowsPerWindow: number;
  readonly firstIds: readonly number[];
}

/**
 * The search on a GPU. It reads nothing back to the host until it is asked for its state.
 *
 * The activations that it keeps are in `Slots` on the device: one for each direction's winner, and then a shortlist for
 * each of `RANKINGS`. An f32 cannot hold an id, so the host works the ids out from the slots' origins.
 */
export class DeviceSearch implements Search {
  readonly #backend: Backend;
  readonly #directions: DeviceDirections;
  readonly #directionCount: number;
  readonly #shortlistSize: number;
  /** A saved state stays on the host, and is merged with the slots when the state is read. */
  readonly #saved: SearchState | undefined;
  readonly #slots: Tensors<keyof Slots>;
  readonly #random: RandomShortlist;
  readonly #batches: Batch[] = [];
  #activationCount = 0;

  /** The search only borrows the `directions`. With a `saved` state, it continues from there. */
  constructor(backend: Backend, directions: DeviceDirections, shortlistSize: number, saved?: SearchState) {
    const [directionCount, width] = directions.vectors.shape;
    const slotCount = directionCount + RANKINGS.length * shortlistSize;
    this.#backend = backend;
    this.#directions = directions;
    this.#directionCount = directionCount;
    this.#shortlistSize = shortlistSize;
    this.#saved = saved;
    this.#random = new RandomShortlist(shortlistSize);
    this.#slots = bundle({
      scores: uploadVector(backend, new Float32Array(slotCount).fill(-1)),
      origins: backend.zeros([slotCount, 2]),
      vectors: backend.zeros([slotCount, width]),
    });
  }

  async observe(rows: Tensor, measures: Tensor, windows: readonly WindowRows[]): Promise<void> {
    if (this.#batches.length > 0 || windows.length === 1) return await this.#observeBatch(rows, measures, windows);
    // The probe skips nothing until it has records, so the very first window is a batch of its own.
    const backend = this.#backend;
    const rowsPerWindow = rows.shape[0] / windows.length;
    for (const [first, end] of [[0, 1], [1, windows.length]]) {
      const span = [first * rowsPerWindow, end * rowsPerWindow] as const;
      using ownMeasures = await evaluate(backend, (graph) => graph.slice(measures, 1, ...span));
      await this.#observeBatch(backend.rows(rows, ...span), ownMeasures, windows.slice(first, end));
    }
  }

  async #observeBatch(rows: Tensor, measures: Tensor, windows: readonly WindowRows[]): Promise<void> {
    const backend = this.#backend;
    const [count] = rows.shape;
    const rowsPerWindow = count / windows.length;
    this.#batches.push({ rowsPerWindow, firstIds: windows.map(({ firstId }) => firstId) });
    this.#activationCount += count;

    const batch = this.#batches.length;
    const listSize = this.#shortlistSize;
    for (const [i, { random }] of windows.entries()) {
      this.#random.offer(batch, i * rowsPerWindow, rowsPerWindow, random);
    }
    using randomOrigins = backend.upload({ data: this.#random.origins, shape: [listSize, 2] });
    const [firstRandomSlot] = this.#slotsOf("random");
    await backend.copy(backend.rows(this.#slots.origins, firstRandomSlot, firstRandomSlot + listSize), randomOrigins);

    const records = backend.rows(this.#slots.scores, 0, this.#directionCount);
    const bounds = { lengths: backend.rows(measures, 0, 1), reaches: this.#directions.reaches };
    using probed = await backend.probe(rows, count, this.#directions.vectors, records, bounds);
    await backend.updateSlots!(this.#slots, { batch, rows, probed, rankings: measures, listSize });
  }

  async summary(): Promise<SearchSummary> {
    const summary = this.#ownSummary(await this.#backend.download(this.#slots.scores));
    return this.#saved ? mergeSummaries(this.#saved.summary, summary) : summary;
  }

  async state(): Promise<SearchState> {
    if (this.#saved && this.#activationCount === 0) return this.#saved;
    const { scores, origins, vectors } = await downloadAll<keyof Slots>(this.#backend, this.#slots);
    scores.data.set(this.#random.scores, this.#slotsOf("random")[0]);
    const directionCount = this.#directionCount;
    const width = vectors.shape[1];
    const activationsById = new Map<number, Activation>();
    const activationIn = (slot: number): Activation => {
      const id = this.#idOf(origins.data[2 * slot], origins.data[2 * slot + 1]);
      return activationsById.getOrInsertComputed(id, () => ({ id, vector: rowsOf(vectors, slot, slot + 1).data }));
    };

    const records = recordsOf(scores.data.slice(0, directionCount), range(directionCount).map(activationIn), width);
    const arrays: SearchState["arrays"] = withPrefix("probe.", { ...records });
    for (const rule of RULES) {
      const filledSlots = this.#slotsOf(rule).filter((slot) => scores.data[slot] >= 0);
      const candidates = filledSlots.map((slot) => ({ ...activationIn(slot), score: scores.data[slot] }));
      candidates.sort((a, b) => b.score - a.score || a.id - b.id);
      Object.assign(arrays, withPrefix(`${rule}.`, stackCandidates(candidates, width)));
    }
    discard(vectors);

    const state = { arrays, summary: this.#ownSummary(scores) };
    return this.#saved ? mergeSearches(this.#saved, state, this.#shortlistSize) : state;
  }

  [Symbol.dispose](): void {
    this.#slots[Symbol.dispose]();
  }

  /** The summary without that of a saved state. The kernel does not count the pairs that it skips, so all count. */
  #ownSummary(scores: NdArray): SearchSummary {
    const activations = this.#activationCount;
    const largestNorm = Math.max(0, ...this.#slotsOf("norm").map((slot) => scores.data[slot]));
    return { activations, largestNorm, scoredPairs: activations * this.#directionCount };
  }

  #slotsOf(ranking: typeof RANKINGS[number]): number[] {
    const firstSlot = this.#directionCount + RANKINGS.indexOf(ranking) * this.#shortlistSize;
    return range(this.#shortlistSize).map((i) => firstSlot + i);
  }

  /** The id of the row with this origin. An empty slot counts as one of the first batch. */
  #idOf(batch: number, row: number): number {
    const { rowsPerWindow, firstIds } = this.#batches[Math.max(1, Math.trunc(batch)) - 1];
    return firstIds[Math.floor(row / rowsPerWindow)] + row % rowsPerWindow;
  }
}
