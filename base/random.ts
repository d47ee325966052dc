import { createHash } from "node:crypto";

/** A seeded generator (xoshiro128**). Each label gives its own stream, so one use never shifts another's draws. */
export class Random {
  readonly #state: Uint32Array;

  constructor(seed: number, label = "") {
    const digest = createHash("sha256").update(`${seed}/${label}`).digest();
    this.#state = Uint32Array.from([0, 4, 8, 12], (offset) => digest.readUInt32LE(offset));
  }

  /** Uniform in (0, 1). */
  uniform(): number {
    const s = this.#state;
    const product = Math.imul(s[1], 5);
    const bits = Math.imul((product << 7) | (product >>> 25), 9) >>> 0;
    const shifted = s[1] << 9;
    s[2] ^= s[0];
    s[3] ^= s[1];
    s[1] ^= s[2];
    s[0] ^= s[3];
    s[2] ^= shifted;
    s[3] = (s[3] << 11) | (s[3] >>> 21);
    return (bits + 0.5) / 2 ** 32;
  }

  /** A whole number from 0 up to, but not including, `limit`. */
  below(limit: number): number {
    return Math.floor(this.uniform() * limit);
  }

  /** `count` standard normal numbers, by Marsaglia's polar method. */
  normals(count: number): Float32Array {
    const values = new Float32Array(count);
    for (let i = 0; i < count;) {
      const u = 2 * this.uniform() - 1;
      const v = 2 * this.uniform() - 1;
      const radius = u * u + v * v;
      if (radius >= 1) continue;
      const factor = Math.sqrt(-2 * Math.log(radius) / radius);
      values[i++] = u * factor;
      if (i < count) values[i++] = v * factor;
    }
    return values;
  }

  /** `count` numbers, each −1 or +1. */
  signs(count: number): Float32Array {
    return Float32Array.from({ length: count }, () => (this.uniform() < 0.5 ? -1 : 1));
  }

  /** `count` different whole numbers below `limit`, in random order, in O(count) memory. */
  sample(limit: number, count: number): number[] {
    const moved = new Map<number, number>();
    return Array.from({ length: Math.min(count, limit) }, (_, i) => {
      const pick = i + this.below(limit - i);
      const value = moved.get(pick) ?? pick;
      moved.set(pick, moved.get(i) ?? i);
      return value;
    });
  }
}
