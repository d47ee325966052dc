/**
 * Signed integer codes of 2 to 8 bits, packed row by row. A code is stored as code + 2^(bits−1), lowest bits first,
 * and each row starts on a new byte.
 */
import type { NdArray } from "../base/array.ts";

function bytesPerRow(columns: number, bits: number): number {
  if (!Number.isInteger(bits) || bits < 2 || bits > 8) throw new RangeError(`Codes have 2 to 8 bits, not ${bits}.`);
  return Math.ceil(columns * bits / 8);
}

/** Packs codes `[rows, columns]` into bytes `[rows, ⌈columns · bits / 8⌉]`. Throws if a code does not fit in `bits`. */
export function packCodes(codes: NdArray<Int8Array>, bits: number): NdArray<Uint8Array> {
  const [rows, columns] = codes.shape;
  const width = bytesPerRow(columns, bits);
  const packed = new Uint8Array(rows * width);
  const usedBits = bits === 4 && columns % 2 === 0
    ? packNibbles(codes.data, packed)
    : packRows(codes.data, packed, columns, bits);
  if (usedBits >> bits !== 0) {
    const code = codes.data.find((code) => (code + (1 << (bits - 1))) >> bits !== 0);
    throw new RangeError(`Cannot pack the code ${code} in ${bits} bits.`);
  }
  return { data: packed, shape: [rows, width] };
}

/** The inverse of {@link packCodes}. */
export function unpackCodes(packed: NdArray<Uint8Array>, bits: number, columns: number): NdArray<Int8Array> {
  const [rows, width] = packed.shape;
  if (width !== bytesPerRow(columns, bits)) {
    throw new RangeError(`Rows of ${width} bytes do not hold ${columns} codes of ${bits} bits.`);
  }
  const codes = new Int8Array(rows * columns);
  if (bits === 4 && columns % 2 === 0) unpackNibbles(packed.data, codes);
  else unpackRows(packed.data, codes, columns, bits);
  return { data: codes, shape: [rows, columns] };
}

/** Fills `packed`, and returns the bitwise OR of all stored values, which shows whether any was out of range. */
function packRows(codes: Int8Array, packed: Uint8Array, columns: number, bits: number): number {
  const bias = 1 << (bits - 1);
  let usedBits = 0;
  let from = 0;
  let to = 0;
  while (from < codes.length) {
    let pending = 0;
    let pendingBits = 0;
    for (const end = from + columns; from < end; from++) {
      const value = codes[from] + bias;
      usedBits |= value;
      pending |= value << pendingBits;
      pendingBits += bits;
      if (pendingBits >= 8) {
        packed[to++] = pending;
        pending >>= 8;
        pendingBits -= 8;
      }
    }
    if (pendingBits > 0) packed[to++] = pending;
  }
  return usedBits;
}

function unpackRows(packed: Uint8Array, codes: Int8Array, columns: number, bits: number): void {
  const bias = 1 << (bits - 1);
  const mask = (1 << bits) - 1;
  let from = 0;
  let to = 0;
  while (to < codes.length) {
    let pending = 0;
    let pendingBits = 0;
    for (const end = to + columns; to < end; to++) {
      if (pendingBits < bits) {
        pending |= packed[from++] << pendingBits;
        pendingBits += 8;
      }
      codes[to] = (pending & mask) - bias;
      pending >>= bits;
      pendingBits -= bits;
    }
  }
}

/** A faster {@link packRows} for 4-bit codes in rows that fill whole bytes. */
function packNibbles(codes: Int8Array, packed: Uint8Array): number {
  // Four codes are packed at a time, as the bytes of one word. Their sign bits are added apart, so that nothing
  // carries.
  const wordCount = codes.byteOffset % 4 === 0 ? codes.length >> 2 : 0;
  const words = new Int32Array(codes.buffer, wordCount > 0 ? codes.byteOffset : 0, wordCount);
  const bytePairs = new Uint16Array(packed.buffer, 0, wordCount);
  let usedByByte = 0;
  for (let i = 0; i < wordCount; i++) {
    const values = ((words[i] & 0x7f7f7f7f) + 0x08080808) ^ (words[i] & 0x80808080);
    usedByByte |= values;
    const joined = values | values >>> 4;
    bytePairs[i] = (joined & 0xff) | (joined >>> 8 & 0xff00);
  }
  let usedBits = (usedByByte | usedByByte >> 8 | usedByByte >> 16 | usedByByte >> 24) & 0xff;
  for (let i = 2 * wordCount; i < packed.length; i++) {
    const low = codes[2 * i] + 8;
    const high = codes[2 * i + 1] + 8;
    usedBits |= low | high;
    packed[i] = low | high << 4;
  }
  return usedBits;
}

/** For each packed byte, its two int8 codes as one 16-bit value, so that one write unpacks both. */
const NIBBLE_PAIRS = nibblePairs();

function nibblePairs(): Uint16Array {
  const codes = new Int8Array(2 * 256);
  for (let byte = 0; byte < 256; byte++) {
    codes[2 * byte] = (byte & 15) - 8;
    codes[2 * byte + 1] = (byte >> 4) - 8;
  }
  return new Uint16Array(codes.buffer);
}

function unpackNibbles(packed: Uint8Array, codes: Int8Array): void {
  const pairs = new Uint16Array(codes.buffer);
  for (let i = 0; i < pairs.length; i++) pairs[i] = NIBBLE_PAIRS[packed[i]];
}
