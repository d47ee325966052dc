import { sizeOf } from "../../base/array.ts";
import { Random } from "../../base/random.ts";

/** Random numbers are copied from a pool in runs of this length. It is odd, so that runs do not line up with rows. */
const RUN_LENGTH = 2 ** 16 + 1;
const POOL_LENGTH = 4 * RUN_LENGTH;

/**
 * Extreme activations lie between minus this and this. The solver of R1 has an absolute tolerance, so with small numbers
 * it would stop early. With these, as on real models, it runs all of its iterations.
 */
const EXTREME_SIZE = 1000;

/** One of the arrays that a tensor holds back to back. */
export interface Segment {
  readonly shape: readonly number[];
  /** If present, the array holds indices that are less than this. */
  readonly indexLimit?: number;
  /** If present, the array holds the origins of `Slots`, and every batch has at least this many rows. */
  readonly originRows?: number;
  /** Whether the array holds a model's most extreme activations. */
  readonly isExtreme?: boolean;
}

/**
 * Makes up the result of a read-back, at about the cost of a copy, such that the host's code takes its usual path.
 * Most numbers lie between 0 and 2, for which every grid has codes. Matrices have full rank, and square ones are positive
 * definite.
 */
export class MockNumbers {
  readonly #random = new Random(0, "stand-in numbers");
  readonly #pool = new Float32Array(POOL_LENGTH).map(() => this.#random.uniform());
  readonly #extremePool = this.#pool.map((value) => EXTREME_SIZE * (2 * value - 1));
  readonly #halfPool = new Uint16Array(this.#pool.map((value) => 0x3c00 + 0x400 * value - 1));

  /** Fills `data`, which consists of `segments`. */
  fill(data: Float32Array, segments: readonly Segment[]): void {
    let start = 0;
    for (const { shape, indexLimit, originRows, isExtreme } of segments) {
      const end = start + sizeOf(shape);
      const values = data.subarray(start, end);
      const width = shape.at(-1) ?? 1;
      const isSquare = width > 1 && width === shape.at(-2);
      if (indexLimit !== undefined) this.#fillIndices(values, indexLimit);
      else if (originRows !== undefined) this.#fillOrigins(values, originRows);
      else if (isExtreme) this.#fillFromPool(values, this.#extremePool);
      else if (isSquare) this.#fillPositiveDefinite(values, width);
      else this.#fillUniform(values);
      start = end;
    }
  }

  /** Fills an array with bits that stand for numbers between 0 and 2, both in f16 and in bf16. */
  fillHalves(data: Uint16Array): void {
    this.#fillFromPool(data, this.#halfPool);
  }

  #fillUniform(data: Float32Array): Float32Array {
    this.#fillFromPool(data, this.#pool);
    return data;
  }

  #fillFromPool<Data extends Float32Array | Uint16Array>(data: Data, pool: Data): void {
    for (let start = 0; start < data.length; start += RUN_LENGTH) {
      const from = this.#random.below(POOL_LENGTH - RUN_LENGTH);
      const length = Math.min(RUN_LENGTH, data.length - start);
      data.set(pool.subarray(from, from + length), start);
    }
  }

  #fillIndices(data: Float32Array, limit: number): void {
    const first = this.#random.below(limit);
    for (let i = 0; i < data.length; i++) data[i] = (first + i) % limit;
  }

  /** Gives the slots as many different rows of the first batch as it has. */
  #fillOrigins(data: Float32Array, rows: number): void {
    for (let slot = 0; 2 * slot < data.length; slot++) data.set([1, slot % rows], 2 * slot);
  }

  /**
   * Fills a batch of square matrices. Shifting one vector from row to row makes each symmetric, and a diagonal that
   * outweighs the rest of its row makes it positive definite.
   */
  #fillPositiveDefinite(data: Float32Array, size: number): void {
    for (let start = 0; start < data.length; start += size * size) {
      const offDiagonal = this.#fillUniform(new Float32Array(2 * size)).map((value) => value / size);
      for (let row = 0; row < size; row++) {
        data.set(offDiagonal.subarray(row, row + size), start + row * size);
        data[start + row * (size + 1)] = 1 + 0.5 * this.#random.uniform();
      }
    }
  }
}
