/** Packs and unpacks the blocks of ggml's quantized types, given a description of where each bit of a block lies. */
import { type NdArray, range } from "../base/array.ts";
import { type Levels, listLevels } from "../kernels/levels.ts";
import { narrow, widen } from "./floats.ts";

/** Converts between a quantized weight and the bytes that a file holds of it. */
export interface BlockCodec {
  /**
   * Gives a weight's rows as blocks, u8 `[out, bytes]`. The weight comes transposed, as its grid made it: `codes` are
   * `[in, out]`, and each array of `scales` has a column for each output.
   */
  encode(codes: NdArray<Int8Array>, scales: Readonly<Record<string, NdArray>>): NdArray<Uint8Array>;
  /** Gives the numbers `[rows, width]` that rows of blocks stand for. */
  decode(blocks: NdArray<Uint8Array>): NdArray;
}

/** All integers from `low` to `high`, both included. */
export interface IntegerRange {
  readonly low: number;
  readonly high: number;
}

/** The integers that so many bits hold with a sign. */
export function signed(bits: number): IntegerRange {
  return { low: -(2 ** (bits - 1)), high: 2 ** (bits - 1) - 1 };
}

/** The integers that so many bits hold without a sign. */
export function unsigned(bits: number): IntegerRange {
  return { low: 0, high: 2 ** bits - 1 };
}

/** The block of a type in which each weight has a code of its own, and stands for level · scale − offset. */
export interface BlockLayout {
  /** The number of weights in a block. */
  readonly blockSize: number;
  /** The number of weights that share a scale and an offset. */
  readonly groupSize: number;
  readonly levels: Levels;
  /**
   * In a block of several groups, a group's scale is one of these integers times the block's f16 scale, and its offset
   * likewise. A block of one group has no sub-scales.
   */
  readonly subScales?: IntegerRange;
  readonly hasOffsets?: boolean;
  /** The members of the block's struct in ggml-common.h, in order. */
  readonly fields: readonly Field[];
}

/**
 * A member of a block's struct. `scale` and `offset` are its two f16, ggml's `d` and `dmin` or `m`. `sixBitSubScales`
 * is the array of twelve bytes in which Q4_K and Q5_K pack eight scales and eight offsets.
 */
export type Field = "scale" | "offset" | "sixBitSubScales" | BitField;

/** An array that holds some bits of every code, or of every sub-scale. */
export interface BitField {
  readonly of: "codes" | "subScales";
  /** How many bits of each value it holds. */
  readonly bits: number;
  /** The lowest of those bits, if it is not bit 0. */
  readonly fromBit?: number;
  /**
   * The first `run` values go into the lowest bits of `run` neighbouring bytes, and the next `run` values into the bits
   * above them. When those bytes are full, the next `run` bytes follow. With a run of 1, neighbours share a byte.
   */
  readonly run: number;
}

/** Some neighbouring bits of one of a block's integers, and where they lie in the block's bytes. */
interface BitCopy {
  readonly integer: number;
  readonly fromBit: number;
  readonly bits: number;
  readonly byte: number;
  readonly shift: number;
}

/** The codec's inner loops read each `BitCopy` as this many numbers: integer, fromBit, mask, byte and shift. */
const COPY_LENGTH = 5;

/** The codes of one block lie far apart, so those of this many rows are first copied into a tile that stays in cache. */
const TILE_ROWS = 64;

/** Fills a tile with the start of each of some lines of `codes`, which are `stride` apart. */
function copyTile(codes: Int8Array, stride: number, tile: Int8Array): void {
  for (let line = 0; line * TILE_ROWS < tile.length; line++) {
    tile.set(codes.subarray(line * stride, line * stride + TILE_ROWS), line * TILE_ROWS);
  }
}

/**
 * The codec of a `BlockLayout`. It sees a block as a list of integers: its codes, the sub-scales of its scales and then
 * of its offsets, and the bit patterns of its two f16. It encodes the arrays `scales` and `offsets`, `[groups, out]`,
 * and where there are sub-scales also their f16 factors `blockScales` and `blockOffsets`, `[blocks, out]`.
 */
export class BitFieldCodec implements BlockCodec {
  readonly blockBytes: number;
  readonly #copies: Int32Array;
  /** The index of the first f16 among a block's integers. */
  readonly #firstHalf: number;
  /** What is added to a code to store it. A code that fills a whole byte is stored in two's complement instead. */
  readonly #codeBias: number;
  /** What is added to a sub-scale to store it, with the same exception. */
  readonly #subScaleBias: number;

  constructor(private readonly layout: BlockLayout) {
    const { levels, groupSize, blockSize, subScales, hasOffsets, fields } = layout;
    const subScaleCount = subScales ? (hasOffsets ? 2 : 1) * blockSize / groupSize : 0;
    const copies: number[] = [];
    let fieldStart = 0;
    for (const field of fields) {
      const fieldCopies = bitCopiesOf(field, blockSize, subScaleCount);
      for (const { integer, fromBit, bits, byte, shift } of fieldCopies) {
        copies.push(integer, fromBit, 2 ** bits - 1, fieldStart + byte, shift);
      }
      fieldStart += 1 + Math.max(...fieldCopies.map(({ byte }) => byte));
    }
    const negativeCodes = listLevels(levels).length >> 1;
    this.blockBytes = fieldStart;
    this.#copies = Int32Array.from(copies);
    this.#firstHalf = blockSize + subScaleCount;
    this.#codeBias = negativeCodes < 127 ? negativeCodes : 0;
    this.#subScaleBias = subScales && subScales.high < 127 ? -subScales.low : 0;
  }

  encode(codes: NdArray<Int8Array>, scales: Readonly<Record<string, NdArray>>): NdArray<Uint8Array> {
    const { blockSize, groupSize, hasOffsets } = this.layout;
    const { blockBytes } = this;
    const { fourfold: codeCopies, single: copies } = groupCopies(this.#copies, blockSize);
    const codeBias = this.#codeBias;
    const codeData = codes.data;
    const [inputs, outputs] = codes.shape;
    const blocks = inputs / blockSize;
    const groups = blockSize / groupSize;
    const parameters = [storedParameter(scales.scales, scales.blockScales, 1)];
    // A type without sub-scales adds its f16 offset, where the K types subtract theirs.
    if (hasOffsets) parameters.push(storedParameter(scales.offsets, scales.blockOffsets, -1));

    const data = new Uint8Array(outputs * blocks * blockBytes);
    const integers = new Int32Array(this.#firstHalf + 2);
    const tile = new Int8Array(blockSize * TILE_ROWS);
    const codeBytes = new Uint8Array(blockSize);
    const codeWords = new Int32Array(codeBytes.buffer);
    const view = new DataView(data.buffer);
    for (let block = 0; block < blocks; block++) {
      for (let row = 0; row < outputs; row++) {
        const rowInTile = row % TILE_ROWS;
        if (rowInTile === 0) copyTile(codeData.subarray(block * blockSize * outputs + row), outputs, tile);
        for (let i = 0; i < blockSize; i++) codeBytes[i] = integers[i] = tile[i * TILE_ROWS + rowInTile] + codeBias;
        for (let p = 0; p < parameters.length; p++) {
          const { values, factors, halves } = parameters[p];
          integers[this.#firstHalf + p] = halves[block * outputs + row];
          if (!factors) continue;
          for (let group = 0; group < groups; group++) {
            const value = values[(block * groups + group) * outputs + row];
            const subScale = Math.round(value / factors[block * outputs + row]);
            integers[blockSize + p * groups + group] = subScale + this.#subScaleBias;
          }
        }
        const start = (row * blocks + block) * blockBytes;
        for (let c = 0; c < codeCopies.length; c += COPY_LENGTH) {
          const bits = (codeWords[codeCopies[c]] >> codeCopies[c + 1]) & codeCopies[c + 2];
          const at = start + codeCopies[c + 3];
          view.setInt32(at, view.getInt32(at, true) | bits << codeCopies[c + 4], true);
        }
        for (let c = 0; c < copies.length; c += COPY_LENGTH) {
          const bits = (integers[copies[c]] >> copies[c + 1]) & copies[c + 2];
          data[start + copies[c + 3]] |= bits << copies[c + 4];
        }
      }
    }
    return { data, shape: [outputs, blocks * blockBytes] };
  }

  decode({ data, shape: [rows] }: NdArray<Uint8Array>): NdArray {
    const { levels, blockSize, groupSize, subScales } = this.layout;
    const { blockBytes } = this;
    const copies = this.#copies;
    const blocks = data.length / blockBytes;
    const groups = blockSize / groupSize;
    const levelList = listLevels(levels);
    const levelOfCode = new Float32Array(256);
    for (const [rank, level] of levelList.entries()) {
      levelOfCode[(rank - (levelList.length >> 1) + this.#codeBias) & 255] = level;
    }

    const values = new Float32Array(blocks * blockSize);
    const integers = new Int32Array(this.#firstHalf + 2);
    const halves = new Uint16Array(2);
    const factors = new Float32Array(2);
    // The shifts extend the sign of a sub-scale that fills a whole byte.
    const subScale = (index: number): number => (integers[blockSize + index] << 24 >> 24) - this.#subScaleBias;
    for (let block = 0; block < blocks; block++) {
      const start = block * blockBytes;
      integers.fill(0);
      for (let c = 0; c < copies.length; c += COPY_LENGTH) {
        const bits = (data[start + copies[c + 3]] >> copies[c + 4]) & copies[c + 2];
        integers[copies[c]] |= bits << copies[c + 1];
      }
      halves[0] = integers[this.#firstHalf];
      halves[1] = integers[this.#firstHalf + 1];
      widen("F16", halves, factors);
      for (let group = 0; group < groups; group++) {
        const scale = factors[0] * (subScales ? subScale(group) : 1);
        // A type without offsets leaves their factor at zero.
        let offset = factors[1];
        if (offset !== 0) offset *= subScales ? subScale(groups + group) : -1;
        for (let i = group * groupSize; i < (group + 1) * groupSize; i++) {
          values[block * blockSize + i] = levelOfCode[integers[i]] * scale - offset;
        }
      }
    }
    return { data: values, shape: [rows, values.length / rows] };
  }
}

/**
 * The groups' scales or offsets, with each block's f16: its factor if it has one, or else `sign` times its one value.
 */
function storedParameter(
  values: NdArray,
  factors: NdArray | undefined,
  sign: 1 | -1,
): { values: Float32Array; factors?: Float32Array; halves: ArrayLike<number> } {
  const halves = narrow("F16", factors?.data ?? values.data.map((value) => sign * value));
  return { values: values.data, factors: factors?.data, halves };
}

/**
 * Joins each four copies that take neighbouring codes to the same bits of neighbouring bytes. Such a `fourfold` copy
 * counts its integer in words of four codes, and has its mask in all four bytes.
 */
function groupCopies(copies: Int32Array, blockSize: number): Record<"fourfold" | "single", Int32Array> {
  const fourfold: number[] = [];
  const single: number[] = [];
  let start = 0;
  while (start < copies.length) {
    const [integer, fromBit, mask, byte, shift] = copies.subarray(start, start + COPY_LENGTH);
    const neighbours = range(4).flatMap((i) => [integer + i, fromBit, mask, byte + i, shift]);
    const joins = integer < blockSize && integer % 4 === 0 &&
      neighbours.every((value, i) => copies[start + i] === value);
    if (joins) fourfold.push(integer / 4, fromBit, mask * 0x01010101, byte, shift);
    else single.push(integer, fromBit, mask, byte, shift);
    start += (joins ? 4 : 1) * COPY_LENGTH;
  }
  return { fourfold: Int32Array.from(fourfold), single: Int32Array.from(single) };
}

/** Lists the bits that a field holds. Bytes count from the field's start. */
function bitCopiesOf(field: Field, blockSize: number, subScaleCount: number): BitCopy[] {
  if (field === "sixBitSubScales") return sixBitCopies(blockSize);
  if (field === "scale" || field === "offset") {
    const integer = blockSize + subScaleCount + (field === "offset" ? 1 : 0);
    return [0, 1].map((byte) => ({ integer, fromBit: 8 * byte, bits: 8, byte, shift: 0 }));
  }
  const { of, bits, fromBit = 0, run } = field;
  const firstInteger = of === "codes" ? 0 : blockSize;
  const count = of === "codes" ? blockSize : subScaleCount;
  return range(count).map((i) => {
    const bitsBefore = Math.floor(i / run) * bits;
    const byte = Math.floor(bitsBefore / 8) * run + i % run;
    return { integer: firstInteger + i, fromBit, bits, byte, shift: bitsBefore % 8 };
  });
}

/**
 * The packing that ggml's `get_scale_min_k4` reads. Bytes 0 to 3 hold the first four scales and bytes 4 to 7 the first
 * four offsets. The last four of each have their two high bits above those, and their four low bits in bytes 8 to 11.
 */
function sixBitCopies(firstSubScale: number): BitCopy[] {
  return range(8).flatMap((byte) => {
    const parameter = byte < 4 ? 0 : 1;
    const early = firstSubScale + 8 * parameter + byte % 4;
    const late = early + 4;
    return [
      { integer: early, fromBit: 0, bits: 6, byte, shift: 0 },
      { integer: late, fromBit: 4, bits: 2, byte, shift: 6 },
      { integer: late, fromBit: 0, bits: 4, byte: 8 + byte % 4, shift: 4 * parameter },
    ];
  });
}
