/** Packs and unpacks the blocks of ggml's types that store an index into a table for several weights at once. */
import { type NdArray, range } from "../base/array.ts";
import { RUN_LENGTH } from "../kernels/codebook.ts";
import { narrow, widen } from "./floats.ts";
import type { BlockCodec } from "./ggml.ts";

/** The number of weights in a block of any of these types. */
export const CODEBOOK_BLOCK = 256;

/** A place in a block: `bits` neighbouring bits from the bit `at` on, counted as in a little-endian number. */
export interface BitRange {
  readonly at: number;
  readonly bits: number;
}

/**
 * A block that starts with an f16 d. A weight stands for d · `unit` · (2 s + 1) · sign · an element of a codeword, where
 * s is the 4-bit sub-scale of its group.
 */
export interface CodebookLayout {
  readonly blockBytes: number;
  readonly groupSize: number;
  readonly unit: number;
  /** The positive numbers that the elements of codewords take, in ascending order. */
  readonly magnitudes: readonly number[];
  /** Each codeword, as the indices of its elements' magnitudes. */
  readonly codewords: readonly (readonly number[])[];
  /** Where the index of the block's n-th codeword lies, with its lowest bits first. */
  index(n: number): readonly BitRange[];
  /** Where the signs of the n-th run lie. If they have 7 bits, the eighth makes the number of negative signs even. */
  signs(n: number): BitRange;
  /** The bit at which the n-th group's sub-scale starts. */
  subScale(n: number): number;
}

const SUB_SCALE_BITS = 4;
/** Three bits hold the index of any magnitude. */
const MAGNITUDE_BITS = 3;

/**
 * The codec of a `CodebookLayout`. The code k ≥ 0 stands for the k-th magnitude, and −1 − k for its negative. It encodes
 * the arrays `scales`, `[groups, out]`, and `blockScales`, `[blocks, out]`, which holds each block's d.
 */
export class CodebookCodec implements BlockCodec {
  readonly #indexRanges: (readonly BitRange[])[];
  readonly #signRanges: BitRange[];
  /** The index of each codeword, by the indices of its magnitudes joined into one number. */
  readonly #indexOfCodeword: Map<number, number>;

  constructor(private readonly layout: CodebookLayout) {
    const { codewords, index, signs } = layout;
    this.#indexRanges = range(CODEBOOK_BLOCK / codewords[0].length).map(index);
    this.#signRanges = range(CODEBOOK_BLOCK / RUN_LENGTH).map(signs);
    const joined = (codeword: readonly number[]): number =>
      codeword.reduce((key, magnitude) => key << MAGNITUDE_BITS | magnitude, 0);
    this.#indexOfCodeword = new Map(codewords.map((codeword, index) => [joined(codeword), index]));
  }

  encode(codes: NdArray<Int8Array>, { scales, blockScales }: Readonly<Record<string, NdArray>>): NdArray<Uint8Array> {
    const { blockBytes, groupSize, unit, subScale } = this.layout;
    const [inputs, outputs] = codes.shape;
    const blocks = inputs / CODEBOOK_BLOCK;
    const groups = CODEBOOK_BLOCK / groupSize;
    const halves = narrow("F16", blockScales.data);
    const data = new Uint8Array(outputs * blocks * blockBytes);
    for (let block = 0; block < blocks; block++) {
      for (let row = 0; row < outputs; row++) {
        const start = 8 * (row * blocks + block) * blockBytes;
        writeBits(data, start, 16, halves[block * outputs + row]);
        const step = unit * blockScales.data[block * outputs + row];
        for (let group = 0; group < groups && step !== 0; group++) {
          const multiple = Math.round(scales.data[(block * groups + group) * outputs + row] / step);
          writeBits(data, start + subScale(group), SUB_SCALE_BITS, multiple >> 1);
        }
        this.#writeCodes(data, start, codes.data, block * CODEBOOK_BLOCK * outputs + row, outputs);
      }
    }
    return { data, shape: [outputs, blocks * blockBytes] };
  }

  /** Writes the indices and signs of the block at the bit `start`, whose codes lie `stride` apart from `first` on. */
  #writeCodes(data: Uint8Array, start: number, codes: Int8Array, first: number, stride: number): void {
    const length = this.layout.codewords[0].length;
    let key = 0;
    let signs = 0;
    for (let i = 0; i < CODEBOOK_BLOCK; i++) {
      const code = codes[first + i * stride];
      key = key << MAGNITUDE_BITS | (code ^ code >> 7);
      signs |= (code >> 7 & 1) << i % RUN_LENGTH;
      if ((i + 1) % length !== 0) continue;
      let index = this.#indexOfCodeword.get(key);
      if (index === undefined) throw new RangeError("Cannot encode codes that are no codeword of the table");
      for (const { at, bits } of this.#indexRanges[(i + 1) / length - 1]) {
        writeBits(data, start + at, bits, index);
        index >>= bits;
      }
      key = 0;
      if ((i + 1) % RUN_LENGTH !== 0) continue;
      const { at, bits } = this.#signRanges[(i + 1) / RUN_LENGTH - 1];
      writeBits(data, start + at, bits, signs);
      signs = 0;
    }
  }

  decode({ data, shape: [rows] }: NdArray<Uint8Array>): NdArray {
    const { blockBytes, groupSize, unit, magnitudes, codewords, subScale } = this.layout;
    const length = codewords[0].length;
    const blocks = data.length / blockBytes;
    const halves = Uint16Array.from(range(blocks), (block) => readBits(data, 8 * block * blockBytes, 16));
    const blockScales = new Float32Array(blocks);
    widen("F16", halves, blockScales);

    const values = new Float32Array(blocks * CODEBOOK_BLOCK);
    for (let block = 0; block < blocks; block++) {
      const start = 8 * block * blockBytes;
      for (let first = 0; first < CODEBOOK_BLOCK; first += length) {
        const multiple = 2 * readBits(data, start + subScale(Math.floor(first / groupSize)), SUB_SCALE_BITS) + 1;
        const scale = blockScales[block] * unit * multiple;
        const signs = this.#readSigns(data, start, Math.floor(first / RUN_LENGTH)) >> first % RUN_LENGTH;
        const codeword = codewords[this.#readIndex(data, start, first / length)];
        for (let i = 0; i < length; i++) {
          const sign = 1 - 2 * (signs >> i & 1);
          values[block * CODEBOOK_BLOCK + first + i] = scale * magnitudes[codeword[i]] * sign;
        }
      }
    }
    return { data: values, shape: [rows, values.length / rows] };
  }

  #readIndex(data: Uint8Array, start: number, codeword: number): number {
    let index = 0;
    let shift = 0;
    for (const { at, bits } of this.#indexRanges[codeword]) {
      index |= readBits(data, start + at, bits) << shift;
      shift += bits;
    }
    return index;
  }

  #readSigns(data: Uint8Array, start: number, run: number): number {
    const { at, bits } = this.#signRanges[run];
    const signs = readBits(data, start + at, bits);
    if (bits === RUN_LENGTH) return signs;
    let parity = signs ^ signs >> 4;
    parity ^= parity >> 2;
    parity ^= parity >> 1;
    return signs | (parity & 1) << bits;
  }
}

/** Reads a number from bits that lie within two neighbouring bytes. */
function readBits(data: Uint8Array, at: number, bits: number): number {
  const byte = Math.floor(at / 8);
  const shift = at - 8 * byte;
  const pair = shift + bits > 8 ? data[byte] | data[byte + 1] << 8 : data[byte];
  return pair >> shift & (1 << bits) - 1;
}

/** Writes the lowest `bits` of `value` into bits that are zero so far, and lie within two neighbouring bytes. */
function writeBits(data: Uint8Array, at: number, bits: number, value: number): void {
  const byte = Math.floor(at / 8);
  const pair = (value & (1 << bits) - 1) << at - 8 * byte;
  data[byte] |= pair;
  if (pair > 255) data[byte + 1] |= pair >> 8;
}
