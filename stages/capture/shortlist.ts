import { gatherRows, type NdArray, rowsOf } from "../../base/array.ts";
import { type Activation, stack } from "./activations.ts";

/** The activations that score highest under one selection rule, best first, in the form in which they are stored. */
export interface Candidates {
  /** `[count]` */
  readonly scores: NdArray;
  /** `[count, width]` */
  readonly vectors: NdArray;
  /** `[count]`. Only the merging of shards needs the ids, so a finished capture does not store them. */
  readonly ids?: NdArray<Float64Array>;
}

type ScoredActivation = Activation & { readonly score: number };

/** Copies scored activations of `width` channels into arrays. */
export function stackCandidates(candidates: readonly ScoredActivation[], width: number): Required<Candidates> {
  return {
    scores: { data: Float32Array.from(candidates, ({ score }) => score), shape: [candidates.length] },
    ...stack(candidates, width),
  };
}

/** Keeps the `size` highest-scoring rows among all that it is offered. A tie goes to the row that came first. */
export class Shortlist {
  readonly #size: number;
  readonly #width: number;
  #best: ScoredActivation[] = [];

  constructor(size: number, width: number, saved?: Candidates) {
    this.#size = size;
    this.#width = width;
    if (!saved) return;
    this.#best = Array.from(saved.scores.data, (score, i) => ({
      score,
      vector: rowsOf(saved.vectors, i, i + 1).data,
      id: saved.ids?.data[i] ?? 0,
    }));
  }

  /** Offers `rows` `[n, width]` with their scores. Row i has the id `firstId` + i. */
  offer(rows: NdArray, scores: ArrayLike<number>, firstId = 0): void {
    const scoreToBeat = this.#best[this.#size - 1]?.score ?? -Infinity;
    const betterRows: number[] = [];
    for (let row = 0; row < scores.length; row++) if (scores[row] > scoreToBeat) betterRows.push(row);
    if (betterRows.length === 0) return;
    betterRows.sort((a, b) => scores[b] - scores[a]);
    const newcomers = betterRows.slice(0, this.#size).map((row) => ({
      score: scores[row],
      vector: gatherRows(rows, [row]).data,
      id: firstId + row,
    }));
    this.#best = [...this.#best, ...newcomers].sort((a, b) => b.score - a.score).slice(0, this.#size);
  }

  candidates(): Candidates {
    return stackCandidates(this.#best, this.#width);
  }
}
