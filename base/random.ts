import { createHash } from "node:crypto";
import { allocateBuffer } from "./buffers.ts";

/** The distance between two neighbouring `uniform` numbers. */
const UNIFORM_STEP = 2 ** -32;

/** Scratch space for the points from which `normals` makes its numbers. */
const POINTS = new Float64Array(1024);

/** The generator's next outputs. It makes many at a time, because its state then stays in registers. */
const WORDS = new Uint32Array(1024);

/**
 * A seeded random generator (xoshiro128**). Each label gives an independent stream, so drawing more numbers in one
 * place never changes those of another. Changing a label changes the results that were drawn from it.
 */
export class Random {
  /** The four words of the state. */
  #s0 = 0;
  #s1 = 0;
  #s2 = 0;
  #s3 = 0;

  constructor(seed: number, label = "") {
    const digest = createHash("sha256").update(`${seed}/${label}`).digest();
    [this.#s0, this.#s1, this.#s2, this.#s3] = [0, 4, 8, 12].map((offset) => digest.readInt32LE(offset));
  }

  /** Draws a uniform number between 0 and 1, which is never either of them. */
  uniform(): number {
    this.#drawWords(1);
    return uniformOf(WORDS[0]);
  }

  /** Fills an array with `uniform` numbers, from `start` up to `end`. */
  fillUniform(values: Float32Array | Float64Array, start = 0, end: number = values.length): void {
    for (; start < end; start += WORDS.length) {
      const length = Math.min(WORDS.length, end - start);
      this.#drawWords(length);
      for (let i = 0; i < length; i++) values[start + i] = uniformOf(WORDS[i]);
    }
  }

  /**
   * Draws `count` numbers as `uniform` does, and shows those above a limit to `take`, which returns the next limit and
   * must not draw. That is much faster than storing them all if few are taken.
   */
  findAbove(count: number, limit: number, take: (index: number, value: number) => number): void {
    for (let start = 0; start < count; start += WORDS.length) {
      const length = Math.min(WORDS.length, count - start);
      this.#drawWords(length);
      for (let i = nextAbove(limit, 0, length); i < length; i = nextAbove(limit, i + 1, length)) {
        limit = take(start + i, uniformOf(WORDS[i]));
      }
    }
  }

  /** Fills the first `length` of `WORDS`. */
  #drawWords(length: number): void {
    let s0 = this.#s0 | 0;
    let s1 = this.#s1 | 0;
    let s2 = this.#s2 | 0;
    let s3 = this.#s3 | 0;
    for (let i = 0; i < length; i++) {
      const product = Math.imul(s1, 5);
      WORDS[i] = Math.imul((product << 7) | (product >>> 25), 9);
      const shifted = s1 << 9;
      s2 ^= s0;
      s3 ^= s1;
      s1 ^= s2;
      s0 ^= s3;
      s2 ^= shifted;
      s3 = (s3 << 11) | (s3 >>> 21);
    }
    this.#s0 = s0;
    this.#s1 = s1;
    this.#s2 = s2;
    this.#s3 = s3;
  }

  /** Draws an integer from 0 up to, but not including, `limit`. */
  below(limit: number): number {
    return Math.floor(this.uniform() * limit);
  }

  /** Draws `count` standard normal numbers, by Marsaglia's polar method. */
  normals(count: number): Float32Array {
    const values = new Float32Array(allocateBuffer(Float32Array.BYTES_PER_ELEMENT * count));
    for (let start = 0; start < count; start += POINTS.length) {
      const part = values.subarray(start, start + POINTS.length);
      this.#drawPointsInDisc(part.length);
      normalsFromPoints(part);
    }
    return values;
  }

  /** Fills at least `length` entries of `POINTS`, with the coordinates of uniform points in the unit disc. */
  #drawPointsInDisc(length: number): void {
    const end = length + length % 2;
    let filled = 0;
    while (filled < end) {
      this.fillUniform(POINTS, filled, end);
      for (let i = filled; i < end; i += 2) {
        const u = 2 * POINTS[i] - 1;
        const v = 2 * POINTS[i + 1] - 1;
        POINTS[filled] = u;
        POINTS[filled + 1] = v;
        // A point outside is overwritten by the next. A branch here could not be predicted, and would double the time.
        filled += 2 * Number(u * u + v * v < 1);
      }
    }
  }

  /** Draws `count` numbers, each −1 or +1. */
  signs(count: number): Float32Array {
    return Float32Array.from({ length: count }, () => (this.uniform() < 0.5 ? -1 : 1));
  }

  /** Draws `count` different integers below `limit`, in random order. */
  sample(limit: number, count: number): number[] {
    // This is a Fisher–Yates shuffle that stores only the moved entries, so its memory does not grow with `limit`.
    const moved = new Map<number, number>();
    return Array.from({ length: Math.min(count, limit) }, (_, i) => {
      const pick = i + this.below(limit - i);
      const value = moved.get(pick) ?? pick;
      moved.set(pick, moved.get(i) ?? i);
      return value;
    });
  }
}

function uniformOf(word: number): number {
  return (word + 0.5) * UNIFORM_STEP;
}

/** The index of the first of `WORDS` from `start` on whose uniform number is above `limit`, or else `end`. */
function nextAbove(limit: number, start: number, end: number): number {
  const lowestWord = Math.max(0, Math.floor(limit / UNIFORM_STEP + 0.5));
  if (lowestWord >= 2 ** 32) return end;
  // The shift tells the compiler that it can compare integers.
  const threshold = lowestWord >>> 0;
  let index = start;
  while (index < end && WORDS[index] < threshold) index++;
  return index;
}

/** Turns each of the first `POINTS` into two normal numbers, until `values` is full. */
function normalsFromPoints(values: Float32Array): void {
  for (let i = 0; i < values.length; i += 2) {
    const u = POINTS[i];
    const v = POINTS[i + 1];
    const squaredRadius = u * u + v * v;
    const factor = Math.sqrt(-2 * Math.log(squaredRadius) / squaredRadius);
    values[i] = u * factor;
    if (i + 1 < values.length) values[i + 1] = v * factor;
  }
}
