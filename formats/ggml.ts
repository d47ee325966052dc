/** The quantized types of ggml, which GGUF files hold: what their numbers mean, and where each bit of a block lies. */
import { type NdArray, range } from "../base/array.ts";
import { type Levels, listLevels } from "../kernels/levels.ts";
import { narrow, widen } from "./floats.ts";

/** A weight is level · scale − offset. A block is the weights that are stored together, and a group those under one scale. */
export interface GgmlFormat {
  readonly levels: Levels;
  readonly group: number;
  readonly block: number;
  /** Absent where a scale is an f16. Otherwise it is one of these integers times its block's f16, and so is an offset. */
  readonly multiples?: { readonly low: number; readonly high: number };
  readonly offsets?: true;
  readonly layout: readonly Field[];
}

/**
 * A block's f16 factor for scales or offsets; its twelve bytes of 6-bit multiples; or `bits` bits of each code or
 * multiple, from bit `from` on. Neighbours go to `run` neighbouring bytes, and the next `run` to the bits above them.
 */
type Field =
  | "scale"
  | "offset"
  | "sixes"
  | readonly [of: "codes" | "multiples", bits: number, from: number, run: number];

type Span = NonNullable<GgmlFormat["multiples"]>;

const IQ4 = { table: [-127, -104, -83, -65, -49, -35, -22, -10, 1, 13, 25, 38, 53, 69, 89, 113] };
const signed = (bits: number): Span => ({ low: -(2 ** (bits - 1)), high: 2 ** (bits - 1) - 1 });
const unsigned = (bits: number): Span => ({ low: 0, high: 2 ** bits - 1 });
const SMALL = { group: 32, block: 32 };

// deno-fmt-ignore
const FORMATS = {
  Q2_K: {
    levels: unsigned(2), group: 16, block: 256, multiples: unsigned(4), offsets: true,
    layout: [["multiples", 4, 0, 16], ["codes", 2, 0, 32], "scale", "offset"],
  },
  Q3_K: {
    levels: signed(3), group: 16, block: 256, multiples: signed(6),
    layout: [["codes", 1, 2, 32], ["codes", 2, 0, 32], ["multiples", 4, 0, 8], ["multiples", 2, 4, 4], "scale"],
  },
  IQ4_XS: {
    levels: IQ4, group: 32, block: 256, multiples: signed(6),
    layout: ["scale", ["multiples", 2, 4, 1], ["multiples", 4, 0, 1], ["codes", 4, 0, 16]],
  },
  IQ4_NL: { levels: IQ4, ...SMALL, layout: ["scale", ["codes", 4, 0, 16]] },
  Q4_K: {
    levels: unsigned(4), group: 32, block: 256, multiples: unsigned(6), offsets: true,
    layout: ["scale", "offset", "sixes", ["codes", 4, 0, 32]],
  },
  Q5_0: { levels: signed(5), ...SMALL, layout: ["scale", ["codes", 1, 4, 1], ["codes", 4, 0, 16]] },
  Q5_K: {
    levels: unsigned(5), group: 32, block: 256, multiples: unsigned(6), offsets: true,
    layout: ["scale", "offset", "sixes", ["codes", 1, 4, 32], ["codes", 4, 0, 32]],
  },
  Q5_1: {
    levels: unsigned(5), ...SMALL, offsets: true,
    layout: ["scale", "offset", ["codes", 1, 4, 1], ["codes", 4, 0, 16]],
  },
  Q6_K: {
    levels: signed(6), group: 16, block: 256, multiples: signed(8),
    layout: [["codes", 4, 0, 64], ["codes", 2, 4, 32], ["multiples", 8, 0, 1], "scale"],
  },
  // ggml never writes −128, and some of its products negate codes.
  Q8_0: { levels: { low: -127, high: 127 }, ...SMALL, layout: ["scale", ["codes", 8, 0, 1]] },
} as const satisfies Record<string, GgmlFormat>;

/** The name of a type. */
export type GgmlType = keyof typeof FORMATS;

/** The types, by rising size. */
export const GGML: Readonly<Record<GgmlType, GgmlFormat>> = FORMATS;

/** Some bits of one of a block's integers, and their place. */
type Move = readonly [integer: number, from: number, bits: number, byte: number, shift: number];

/** A block as integers: its codes, the multiples for scales and then for offsets, and the bits of the two f16. */
interface Plan {
  readonly bytes: number;
  /** `Move`s, end to end, each with a mask in the place of its count of bits. */
  readonly moves: Int32Array;
  /** Where the two f16 are among the integers. */
  readonly halves: number;
  /** What is added to a code and to a multiple to store it. Whole bytes are in two's complement instead. */
  readonly codeBias: number;
  readonly multipleBias: number;
}

const plans = new Map<GgmlType, Plan>();

function planOf(type: GgmlType): Plan {
  return plans.getOrInsertComputed(type, () => {
    const { levels, group, block, multiples, offsets, layout } = GGML[type];
    const count = multiples ? (offsets ? 2 : 1) * block / group : 0;
    const moves: Move[] = [];
    let bytes = 0;
    for (const field of layout) {
      const own = movesOf(field, block, count);
      moves.push(...own.map(([integer, from, bits, byte, shift]): Move => [integer, from, bits, bytes + byte, shift]));
      bytes += 1 + Math.max(...own.map((move) => move[3]));
    }
    const half = listLevels(levels).length >> 1;
    return {
      bytes,
      moves: Int32Array.from(moves.flatMap((move) => move.with(2, 2 ** move[2] - 1))),
      halves: block + count,
      codeBias: half < 127 ? half : 0,
      multipleBias: multiples && multiples.high < 127 ? -multiples.low : 0,
    };
  });
}

function movesOf(field: Field, block: number, multiples: number): Move[] {
  if (field === "sixes") {
    return range(8).flatMap((byte): Move[] => {
      const [side, i] = [byte >> 2, byte & 3];
      const early = block + 8 * side + i;
      return [[early, 0, 6, byte, 0], [early + 4, 4, 2, byte, 6], [early + 4, 0, 4, 8 + i, 4 * side]];
    });
  }
  if (typeof field === "string") {
    return [0, 1].map((byte) => [block + multiples + Number(field === "offset"), 8 * byte, 8, byte, 0]);
  }
  const [of, bits, from, run] = field;
  const [first, count] = of === "codes" ? [0, block] : [block, multiples];
  return range(count).map((i) => {
    const turn = Math.floor(i / run);
    return [first + i, from, bits, Math.floor(turn * bits / 8) * run + i % run, turn * bits % 8];
  });
}

/** The bytes that so many weights take. */
export function ggmlBytes(type: GgmlType, weights: number): number {
  return weights / GGML[type].block * planOf(type).bytes;
}

/**
 * A weight's rows as blocks, `[out, bytes]`. It comes transposed: `codes` `[in, out]`, `scales` and `offsets`
 * `[groups, out]`, and where those are multiples, `blockScales` and `blockOffsets` `[blocks, out]`.
 */
export function encodeGgml(
  type: GgmlType,
  { data: codes, shape: [inputs, outputs] }: NdArray<Int8Array>,
  { scales, offsets, blockScales, blockOffsets }: Readonly<Record<string, NdArray | undefined>>,
): NdArray<Uint8Array> {
  const [{ block, group }, { bytes, moves, halves, codeBias, multipleBias }] = [GGML[type], planOf(type)];
  const [blocks, groups] = [inputs / block, block / group];
  // Q5_1 adds its f16, where the others subtract.
  const sides = [[scales!, blockScales, 1] as const, ...(offsets ? [[offsets, blockOffsets, -1] as const] : [])].map((
    [own, factors, sign],
  ) => ({
    own: own.data,
    factors: factors?.data,
    bits: narrow("F16", factors?.data ?? own.data.map((x) => sign * x)),
  }));
  const data = new Uint8Array(outputs * blocks * bytes);
  const integers = new Int32Array(halves + 2);
  for (let b = 0; b < blocks; b++) {
    for (let row = 0; row < outputs; row++) {
      for (let i = 0; i < block; i++) integers[i] = codes[(b * block + i) * outputs + row] + codeBias;
      for (let side = 0; side < sides.length; side++) {
        const { own, factors, bits } = sides[side];
        integers[halves + side] = bits[b * outputs + row];
        for (let g = 0; factors && g < groups; g++) {
          const multiple = Math.round(own[(b * groups + g) * outputs + row] / factors[b * outputs + row]);
          integers[block + side * groups + g] = multiple + multipleBias;
        }
      }
      for (let m = 0, at = (row * blocks + b) * bytes; m < moves.length; m += 5) {
        data[at + moves[m + 3]] |= (integers[moves[m]] >> moves[m + 1] & moves[m + 2]) << moves[m + 4];
      }
    }
  }
  return { data, shape: [outputs, blocks * bytes] };
}

/** The numbers `[rows, width]` that rows of blocks stand for. */
export function decodeGgml(type: GgmlType, { data, shape: [rows] }: NdArray<Uint8Array>): NdArray {
  const { levels, block, group, multiples } = GGML[type];
  const { bytes, moves, halves, codeBias, multipleBias } = planOf(type);
  const [list, groups] = [listLevels(levels), block / group];
  const byCode = new Float32Array(256);
  list.forEach((level, rank) => byCode[(rank - (list.length >> 1) + codeBias) & 255] = level);
  const values = new Float32Array(data.length / bytes * block);
  const [integers, bits, factors] = [new Int32Array(halves + 2), new Uint16Array(2), new Float32Array(2)];
  const multiple = (i: number): number => (integers[block + i] << 24 >> 24) - multipleBias;
  for (let at = 0, to = 0; at < data.length; at += bytes) {
    integers.fill(0);
    for (let m = 0; m < moves.length; m += 5) {
      integers[moves[m]] |= (data[at + moves[m + 3]] >> moves[m + 4] & moves[m + 2]) << moves[m + 1];
    }
    [bits[0], bits[1]] = [integers[halves], integers[halves + 1]];
    widen("F16", bits, factors);
    for (let g = 0, i = 0; g < groups; g++) {
      const scale = factors[0] * (multiples ? multiple(g) : 1);
      const offset = factors[1] && factors[1] * (multiples ? multiple(groups + g) : -1);
      for (const end = i + group; i < end; i++) values[to++] = byCode[integers[i]] * scale - offset;
    }
  }
  return { data: values, shape: [rows, values.length / rows] };
}
