import { gatherRows, type Matrix, type NdArray, range } from "../../base/array.ts";
import type { ProbeRecords } from "../capture/artifact.ts";

/** The probe's record holders, by falling number of directions won. */
export interface Ranking {
  /** `[holders, width]` */
  readonly vectors: NdArray;
  /** `[holders]`. Entry B − 1 is q̂, the share of directions whose winner is not among the first B. */
  readonly missProbability: Matrix;
}

/** Algorithm 1's ranking. Of two activations with as many wins, the one with the higher records comes first. */
export function rankWinners({ scores, holders, vectors }: ProbeRecords): Ranking {
  const count = vectors.shape[0];
  const [wins, totals] = [new Float64Array(count), new Float64Array(count)];
  holders.data.forEach((holder, direction) => {
    wins[holder]++;
    totals[holder] += scores.data[direction];
  });
  const order = range(count).sort((a, b) => wins[b] - wins[a] || totals[b] - totals[a]);
  let missed = holders.data.length;
  const data = Float64Array.from(order, (holder) => (missed -= wins[holder]) / holders.data.length);
  return { vectors: gatherRows(vectors, order), missProbability: { data, shape: [count] } };
}

/** Theorem 1: how far the selected set's largest rotated entry lies below the full set's, on average over rotations. */
export function selectionBound(largestNorm: number, missProbability: number): number {
  return largestNorm * Math.sqrt(3 * missProbability);
}
