/**
 * Signed integer codes of 2 to 8 bits, packed row by row. A code is stored as code + 2^(bits−1), lowest bits first,
 * and each row starts on a new byte.
 */
import type { NdArray } from "../base/array.ts";
import { allocateBuffer } from "../base/buffers.ts";

function bytesPerRow(columns: number, bits: number): number {
  if (!Number.isInteger(bits) || bits < 2 || bits > 8) throw new RangeError(`Codes have 2 to 8 bits, not ${bits}.`);
  return Math.ceil(columns * bits / 8);
}

/** Packs codes `[rows, columns]` into bytes `[rows, ⌈columns · bits / 8⌉]`. Throws if a code does not fit in `bits`. */
export function packCodes(codes: NdArray<Int8Array>, bits: number): NdArray<Uint8Array> {
  const [rows, columns] = codes.shape;
  const width = bytesPerRow(columns, bits);
  const packed = new Uint8Array(allocateBuffer(rows * width));
  let usedBits: number;
  if (!goesByWords(columns, bits)) usedBits = packRows(codes.data, packed, columns, bits);
  else if (bits === 4) usedBits = packNibbles(codes.data, packed);
  else usedBits = packWords(codes.data, packed, bits);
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
  const codes = new Int8Array(allocateBuffer(rows * columns));
  if (!goesByWords(columns, bits)) unpackRows(packed.data, codes, columns, bits);
  else if (bits === 4) unpackNibbles(packed.data, codes);
  else unpackWords(packed.data, codes, bits);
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

/** Whether the rows leave no gaps between them, and four codes fit a word even if it starts in the middle of a byte. */
function goesByWords(columns: number, bits: number): boolean {
  return bits < 8 && columns * bits % 8 === 0;
}

/** The word with the sign bit of each byte set. */
const SIGNS = 0x80808080 | 0;

/** The number of codes that are taken four at a time. They fill whole bytes, and leave at least a word of others. */
function codesInWords(count: number): number {
  return Math.max(0, count - count % 8 - 16);
}

function viewOf({ buffer, byteOffset, byteLength }: ArrayBufferView): DataView {
  return new DataView(buffer, byteOffset, byteLength);
}

/** A faster {@link packRows}, which takes four codes at a time, as the bytes of one word. */
function packWords(codes: Int8Array, packed: Uint8Array, bits: number): number {
  const source = viewOf(codes);
  const target = viewOf(packed);
  const count = codesInWords(codes.length);
  const biases = 0x01010101 << (bits - 1);
  let usedByByte = 0;
  // With an odd number of bits, the second four codes start in the middle of a byte.
  const secondByte = bits >> 1;
  const secondBit = 4 * (bits & 1);
  for (let from = 0, to = 0; from < count; from += 8, to += bits) {
    const firstValues = addToBytes(source.getInt32(from, true), biases);
    const secondValues = addToBytes(source.getInt32(from + 4, true), biases);
    usedByByte |= firstValues | secondValues;
    const first = joinBytes(firstValues, bits);
    const second = joinBytes(secondValues, bits);
    target.setInt32(to, first, true);
    target.setInt32(to + secondByte, first >>> (8 * secondByte) | second << secondBit, true);
  }
  const usedByRest = packRows(codes.subarray(count), packed.subarray(count / 8 * bits), codes.length - count, bits);
  return usedByRest | (usedByByte | usedByByte >> 8 | usedByByte >> 16 | usedByByte >> 24) & 0xff;
}

/** The inverse of {@link packWords}. */
function unpackWords(packed: Uint8Array, codes: Int8Array, bits: number): void {
  const source = viewOf(packed);
  const target = viewOf(codes);
  const count = codesInWords(codes.length);
  const biases = 0x01010101 << (bits - 1);
  const secondByte = bits >> 1;
  const secondBit = 4 * (bits & 1);
  for (let from = 0, to = 0; to < count; from += bits, to += 8) {
    const first = spreadToBytes(source.getInt32(from, true), bits);
    const second = spreadToBytes(source.getInt32(from + secondByte, true) >> secondBit, bits);
    target.setInt32(to, subtractFromBytes(first, biases), true);
    target.setInt32(to + 4, subtractFromBytes(second, biases), true);
  }
  unpackRows(packed.subarray(count / 8 * bits), codes.subarray(count), codes.length - count, bits);
}

/** Adds the bytes of two words. The sign bits are added apart, so that nothing carries into the next byte. */
function addToBytes(word: number, addends: number): number {
  return ((word & ~SIGNS) + addends) ^ (word & SIGNS);
}

/** The inverse of {@link addToBytes}, for bytes without a sign bit. */
function subtractFromBytes(word: number, subtrahends: number): number {
  return ((word | SIGNS) - subtrahends) ^ SIGNS;
}

/** Moves the lowest `bits` of a word's four bytes together. Their other bits must be 0. */
function joinBytes(word: number, bits: number): number {
  const pairs = (word & 0x00ff00ff) | (word & 0xff00ff00) >>> (8 - bits);
  return (pairs & 0xffff) | (pairs >>> 16) << (2 * bits);
}

/** The inverse of {@link joinBytes}. It ignores the higher bits of `joined`. */
function spreadToBytes(joined: number, bits: number): number {
  const pairMask = (1 << (2 * bits)) - 1;
  const valueMask = Math.imul((1 << bits) - 1, 0x10001);
  const pairs = (joined & pairMask) | (joined >> (2 * bits) & pairMask) << 16;
  return (pairs & valueMask) | (pairs >> bits & valueMask) << 8;
}

/** A faster {@link packWords} for 4-bit codes. */
function packNibbles(codes: Int8Array, packed: Uint8Array): number {
  const wordCount = codes.byteOffset % 4 === 0 ? codes.length >> 2 : 0;
  const words = new Int32Array(codes.buffer, wordCount > 0 ? codes.byteOffset : 0, wordCount);
  const bytePairs = new Uint16Array(packed.buffer, 0, wordCount);
  let usedByByte = 0;
  for (let i = 0; i < wordCount; i++) {
    const values = addToBytes(words[i], 0x08080808);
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
