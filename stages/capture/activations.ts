/** The activations that a search keeps, as objects and as the arrays in which they are stored. */
import { gatherRows, type NdArray, stackRows } from "../../base/array.ts";

/** Different activations nearly always differ in this many entries at their start. */
const HASHED_ENTRIES = 16;

/** One token's vector. Its id is its index among all the activations that its rotation is searched in. */
export interface Activation {
  readonly id: number;
  readonly vector: Float32Array;
}

/** A list of activations in the form in which it is stored. */
export interface StackedActivations {
  /** `[count, width]` */
  readonly vectors: NdArray;
  /** `[count]` */
  readonly ids: NdArray<Float64Array>;
}

/** Copies activations of `width` channels into arrays. */
export function stack(activations: readonly Activation[], width: number): StackedActivations {
  return {
    vectors: stackRows(activations.map(({ vector }) => vector), width),
    ids: { data: Float64Array.from(activations, ({ id }) => id), shape: [activations.length] },
  };
}

/** The inverse of `stack`. */
export function unstack({ vectors, ids }: StackedActivations): Activation[] {
  return Array.from(ids.data, (id, row) => ({ id, vector: gatherRows(vectors, [row]).data }));
}

/**
 * The state of the probe. The record of a direction g is the largest |gᵀx| so far, and its winner is the activation x
 * that set the record. `vectors` and `ids` list each distinct winner once.
 */
export interface ProbeRecords extends StackedActivations {
  /** `[directions]`: each direction's record. */
  readonly scores: NdArray;
  /** `[directions]`: the row of `vectors` that holds each direction's winner. */
  readonly holders: NdArray<Int32Array>;
}

/**
 * Builds the `ProbeRecords` from each direction's score and winner.
 *
 * Winners with equal vectors are merged into the one with the lowest id. Windows that start with the same token have
 * the same first activation, and that activation often wins most directions. Unmerged, its copies would divide those
 * wins among themselves according to rounding errors in their scores.
 */
export function recordsOf(scores: Float32Array, winners: readonly Activation[], width: number): ProbeRecords {
  const distinct: Activation[] = [];
  const rowOfWinner = new Map<Activation, number>();
  const rowsByHash = new Map<number, number[]>();
  for (const winner of [...new Set(winners)].sort((a, b) => a.id - b.id)) {
    const rowsWithSameHash = rowsByHash.getOrInsert(hashOf(winner.vector), []);
    let row = rowsWithSameHash.find((other) => areEqual(distinct[other].vector, winner.vector));
    if (row === undefined) {
      row = distinct.length;
      distinct.push(winner);
      rowsWithSameHash.push(row);
    }
    rowOfWinner.set(winner, row);
  }
  const shape = [scores.length];
  return {
    scores: { data: scores, shape },
    holders: { data: Int32Array.from(winners, (winner) => rowOfWinner.get(winner)!), shape },
    ...stack(distinct, width),
  };
}

/** The sum of a vector's first entries. String keys made from vectors would grow the heap permanently. */
function hashOf(vector: Float32Array): number {
  let sum = 0;
  for (let i = 0; i < Math.min(vector.length, HASHED_ENTRIES); i++) sum += vector[i];
  return sum;
}

function areEqual(left: Float32Array, right: Float32Array): boolean {
  return left.every((value, i) => value === right[i]);
}
