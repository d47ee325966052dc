/** The number that each code of a stored type stands for, as a table that is indexed by the code's bits. */
import { range } from "../../../base/array.ts";
import { widen } from "../../../formats/floats.ts";
import { E2M1, E4M3, type FloatFormat, listLevels } from "../../../kernels/levels.ts";

/** A float's code is a sign bit above its magnitude's rank. A code beyond the largest magnitude is NaN. */
function floatLevels(format: FloatFormat, bits: number): Float32Array {
  const magnitudes = listLevels(format).filter((level) => level >= 0);
  const positive = range(2 ** (bits - 1)).map((rank) => magnitudes[rank] ?? NaN);
  return Float32Array.from([...positive, ...positive.map((level) => -level)]);
}

/** The levels of integers of this many bits, of which the code 0 stands for `lowest`. */
export function integerLevels(bits: number, lowest: number): Float32Array {
  return Float32Array.from(range(2 ** bits), (code) => lowest + code);
}

export const E2M1_LEVELS: Float32Array = floatLevels(E2M1, 4);

/** The levels of the types of one byte, by their names in safetensors. */
export const BYTE_LEVELS = {
  F8_E4M3: floatLevels(E4M3, 8),
  // An E5M2 is the upper byte of an f16.
  F8_E5M2: widen("F16", Uint16Array.from(range(256), (code) => code << 8)),
  F8_E8M0: Float32Array.from(range(256), (code) => code === 255 ? NaN : 2 ** (code - 127)),
  I8: Float32Array.from(Int8Array.from(range(256))),
};
