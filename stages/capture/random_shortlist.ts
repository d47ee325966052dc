import type { Random } from "../../base/random.ts";

/**
 * The shortlist of the rule `random` for a search on a GPU. Its scores do not depend on the rows, so the host decides
 * which row each slot gets, and the GPU only copies those rows. Of rows with equal scores it keeps the earlier.
 */
export class RandomShortlist {
  /** The scores and the origins of its `Slots`. */
  readonly scores: Float32Array;
  readonly origins: Float32Array;
  /** The slot that the next better row takes. */
  #worst = 0;

  constructor(size: number) {
    this.scores = new Float32Array(size).fill(-1);
    this.origins = new Float32Array(2 * size);
  }

  /** Draws a score for each of `count` rows of a batch, from `firstRow` on. Rows must be offered in their order. */
  offer(batch: number, firstRow: number, count: number, random: Random): void {
    const { scores, origins } = this;
    random.findAbove(count, scores[this.#worst], (index, draw) => {
      const score = Math.fround(draw);
      if (score > scores[this.#worst]) {
        scores[this.#worst] = score;
        origins.set([batch, firstRow + index], 2 * this.#worst);
        for (let slot = 0; slot < scores.length; slot++) if (this.#isWorse(slot, this.#worst)) this.#worst = slot;
      }
      return scores[this.#worst];
    });
  }

  #isWorse(slot: number, other: number): boolean {
    const { scores, origins } = this;
    const batchesLater = origins[2 * slot] - origins[2 * other];
    const rowsLater = origins[2 * slot + 1] - origins[2 * other + 1];
    return (scores[other] - scores[slot] || batchesLater || rowsLater) > 0;
  }
}
