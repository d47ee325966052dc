import type { HalfArray } from "../base/array.ts";
import { anyHasBits } from "../kernels/cpu/wasm_halves.ts";

/** The 16-bit float formats, by their safetensors names. */
export type HalfDtype = HalfArray["dtype"];

/** The float formats that checkpoints come in. */
export type FloatDtype = HalfDtype | "F32";

/** The bits of f32 infinity. A larger magnitude is NaN. */
const F32_INFINITY = 0x7f800000;

const INFINITY_BITS: Record<HalfDtype, number> = { F16: 0x7c00, BF16: 0x7f80 };

function bitsOf(data: Float32Array): Int32Array {
  return new Int32Array(data.buffer, data.byteOffset, data.length);
}

const ALL_F16_VALUES = new Float16Array(new Uint16Array(2 ** 16).map((_, bits) => bits).buffer);

/** The f32 bits of every f16. Looking them up is several times faster than reading a Float16Array. */
const F16_TO_F32 = bitsOf(new Float32Array(ALL_F16_VALUES));

/** Converts the bits of 16-bit floats to f32, which is exact. `halves` may lie in the second half of `target`. */
export function widen(
  dtype: HalfDtype,
  halves: Uint16Array,
  target: Float32Array = new Float32Array(halves.length),
): Float32Array {
  const bits = bitsOf(target);
  const count = halves.length;
  if (dtype === "BF16") {
    for (let i = 0; i < count; i++) bits[i] = halves[i] << 16;
  } else {
    for (let i = 0; i < count; i++) bits[i] = F16_TO_F32[halves[i]];
  }
  return target;
}

/** Rounds f32 to 16-bit floats, ties to even, and gives their bits. Overflows become infinite, and NaN stays NaN. */
export function narrow(
  dtype: HalfDtype,
  data: Float32Array,
  target: Uint16Array = new Uint16Array(data.length),
): Uint16Array {
  if (dtype === "F16") new Float16Array(target.buffer, target.byteOffset, target.length).set(data);
  else narrowToBf16(bitsOf(data), target);
  return target;
}

function narrowToBf16(bits: Int32Array, halves: Uint16Array): void {
  for (let i = 0; i < halves.length; i++) {
    const x = bits[i];
    const upperHalf = x >> 16;
    const isNan = (x & 0x7fffffff) > F32_INFINITY;
    // A NaN gets its quiet bit, to stay NaN without its lower half. Adding the last kept bit sends ties to even.
    halves[i] = isNan ? upperHalf | 0x40 : (x + 0x7fff + (upperHalf & 1)) >> 16;
  }
}

/** Rounds values to the precision of `dtype`, and gives them as f32. For F32 it gives `data` itself, not a copy. */
export function roundTo(dtype: FloatDtype, data: Float32Array): Float32Array {
  return dtype === "F32" ? data : widen(dtype, narrow(dtype, data));
}

/** Whether 16-bit floats are free of NaN and infinity, in which all bits of the exponent are set. */
export function halvesAreFinite(dtype: HalfDtype, halves: Uint16Array): boolean {
  return !anyHasBits(halves, INFINITY_BITS[dtype]);
}

/**
 * Goes through the bytes of a file, without knowing what they mean, and finds the offset from which they are finite as
 * 16-bit floats of either type. The exponent of f16 is the top of that of bf16, so one test serves both. It also rejects
 * a bf16 number from 2¹²¹ on, which no model has.
 */
export class HalvesScan {
  /** From this offset on, every two bytes at an even offset are finite. */
  finiteFrom = 0;
  #position = 0;

  /** Takes the next bytes of the file. */
  add(bytes: Uint8Array): void {
    const start = this.#position;
    this.#position += bytes.length;
    const isAligned = [start, bytes.byteOffset, bytes.length].every((count) => count % 2 === 0);
    if (!isAligned) {
      this.finiteFrom = this.#position;
      return;
    }
    const halves = new Uint16Array(bytes.buffer, bytes.byteOffset, bytes.length / 2);
    if (halvesAreFinite("F16", halves)) return;
    const last = halves.findLastIndex((bits) => (bits & INFINITY_BITS.F16) === INFINITY_BITS.F16);
    this.finiteFrom = start + 2 * (last + 1);
  }
}

/** The index of the first finite value of `data` that {@link narrow} made infinite in `halves`, or −1. */
export function firstOverflow(dtype: HalfDtype, data: Float32Array, halves: Uint16Array): number {
  if (halvesAreFinite(dtype, halves)) return -1;
  return halves.findIndex((bits, i) => (bits & 0x7fff) === INFINITY_BITS[dtype] && Number.isFinite(data[i]));
}

/** The largest number that both f16 and bf16 hold. */
const LARGEST_IN_F16_AND_BF16 = 65280;

/** Rounds to the nearest numbers that both f16 and bf16 hold exactly. Values beyond their range saturate. */
export function roundToF16AndBf16(data: Float32Array): Float32Array {
  const limit = LARGEST_IN_F16_AND_BF16;
  const inBf16 = roundTo("BF16", data.map((value) => Math.min(Math.max(value, -limit), limit)));
  // Where f16 runs out of exponents it only drops further bits, so bf16 still holds the result.
  return inBf16.map(Math.f16round);
}
