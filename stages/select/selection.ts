import { gatherRows, type Matrix, type NdArray, range } from "../../base/array.ts";
import type { ProbeRecords } from "../capture/artifact.ts";

/** The probe's winners, with the one that won the most directions first. */
export interface Ranking {
  /** `[count, width]`: the first winners, as many as were asked for. */
  readonly vectors: NdArray;
  /** `[winners]`. Entry B − 1 is q̂, the share of directions whose winner is not among the first B. */
  readonly missProbability: Matrix;
}

/** Ranks the winners as the paper's Algorithm 1 does. A tie goes to the winner with the higher sum of scores. */
export function rankWinners({ scores, holders, vectors }: ProbeRecords, count = Infinity): Ranking {
  const winnerCount = vectors.shape[0];
  const directionCount = holders.data.length;
  const wins = new Float64Array(winnerCount);
  const scoreSums = new Float64Array(winnerCount);
  for (const [direction, winner] of holders.data.entries()) {
    wins[winner]++;
    scoreSums[winner] += scores.data[direction];
  }
  const order = range(winnerCount).sort((a, b) => wins[b] - wins[a] || scoreSums[b] - scoreSums[a]);

  const missProbability = new Float64Array(winnerCount);
  let missedDirections = directionCount;
  for (const [rank, winner] of order.entries()) {
    missedDirections -= wins[winner];
    missProbability[rank] = missedDirections / directionCount;
  }
  const firstWinners = gatherRows(vectors, order.slice(0, count));
  return { vectors: firstWinners, missProbability: { data: missProbability, shape: [winnerCount] } };
}

/**
 * The bound of the paper's Theorem 1. After a rotation, the largest entry of the selected activations may be smaller
 * than the largest entry of all activations. On average over random rotations, the difference is at most this.
 */
export function selectionBound(largestNorm: number, missProbability: number): number {
  return largestNorm * Math.sqrt(3 * missProbability);
}
