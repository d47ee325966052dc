/** The tables in which a device keeps the most extreme rows that it has seen, without reading anything back. */
import type { Tensor } from "./tensor.ts";

/** Places for one row each. An empty slot has the score −1 and the origin (0, 0). */
export interface Slots {
  /** `[slots]` */
  readonly scores: Tensor;
  /** `[slots, 2]`: the number of the batch that a slot's row came from, and the row's index in that batch. */
  readonly origins: Tensor;
  /** `[slots, width]` */
  readonly vectors: Tensor;
}

/**
 * A batch of rows that compete for slots. The first slots belong to the directions of a probe, one to each. Next come
 * shortlists, one for each of the `rankings` in turn. The caller may write the origins of any further slots itself, and
 * those that name this batch then get their rows too.
 */
export interface Contest {
  /** The batches are numbered from 1 up. */
  readonly batch: number;
  /** `[n, width]` */
  readonly rows: Tensor;
  /** What `Backend.probe` returned for these rows. A direction's slot takes its winner, if it has one. */
  readonly probed: Record<"scores" | "winners", Tensor>;
  /**
   * Scores `[lists, n]`, which are not negative. A shortlist keeps the rows with the highest scores so far, in no
   * particular order. Of rows with equal scores it keeps the earlier.
   */
  readonly rankings: Tensor;
  /** The number of slots in each shortlist. */
  readonly listSize: number;
}

/** A random Hadamard rotation. It multiplies by `signs` `[width]`, and then does `Graph.hadamard` with the `core`. */
export interface SignedHadamard {
  readonly signs: Tensor;
  readonly core: Tensor;
}
