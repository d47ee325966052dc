import type { Matrix, NdArray } from "./array.ts";
import { mapValues } from "./records.ts";

/** The state of an `Averages` as arrays to store: for each name, `NAME.sum` and a one-element `NAME.count`. */
export type Sums = Record<string, NdArray<Float64Array>>;

/** Accumulates the means of small named arrays over calibration windows. The sums are kept in f64. */
export class Averages {
  readonly #sums: Record<string, NdArray<Float64Array> & { count: number }> = {};

  /** Adds one window's array, or an array that is already the sum of `count` windows. */
  add(name: string, { data, shape }: NdArray<Float32Array | Float64Array>, count = 1): void {
    this.#sums[name] ??= { data: new Float64Array(data.length), shape, count: 0 };
    const sum = this.#sums[name];
    for (let i = 0; i < data.length; i++) sum.data[i] += data[i];
    sum.count += count;
  }

  /** Gives the state so far, for a checkpoint or for `absorb`. */
  sums(): Sums {
    const sums: Sums = {};
    for (const [name, { data, shape, count }] of Object.entries(this.#sums)) {
      sums[`${name}.sum`] = { data, shape };
      sums[`${name}.count`] = { data: Float64Array.of(count), shape: [1] };
    }
    return sums;
  }

  /** Adds the `sums` that another `Averages` gathered over other windows. */
  absorb(sums: Sums): void {
    for (const key of Object.keys(sums)) {
      if (!key.endsWith(".sum")) continue;
      const name = key.slice(0, -".sum".length);
      this.add(name, sums[key], sums[`${name}.count`].data[0]);
    }
  }

  /** Gives the mean of each array, in f32. */
  means(): Record<string, NdArray> {
    return mapValues(this.#sums, ({ data, shape, count }) => {
      const mean = data.map((sum) => sum / count);
      return { data: new Float32Array(mean), shape };
    });
  }
}

/**
 * Replaces `moment` by factor · moment − left rightᵀ, in place. With a sum of outer products, 1 / count and the two
 * means, that gives the covariance.
 */
export function centre<Moment extends NdArray | Matrix>(
  moment: Moment,
  left: Float32Array,
  right: Float32Array,
  factor: number,
): Moment {
  const { data } = moment;
  for (let i = 0; i < left.length; i++) {
    const row = i * right.length;
    for (let j = 0; j < right.length; j++) data[row + j] = factor * data[row + j] - left[i] * right[j];
  }
  return moment;
}
