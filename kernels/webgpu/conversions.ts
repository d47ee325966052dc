/**
 * Converts between f32 and the narrower types in which numbers cross the bus. The kernels work on bits, because a
 * driver may flush subnormal numbers to zero or round in another direction.
 */
import type { HalfArray } from "../../base/array.ts";
import type { Kernel, View } from "./kernel.ts";
import type { Launcher } from "./launcher.ts";
import type { Storage } from "./memory.ts";
import { ELEMENT_COST } from "./queue.ts";
import { entryPoint, repeat } from "./wgsl.ts";

const THREADS = 256;

/** A type of which several numbers fit into a 32-bit word. */
export type NarrowType = HalfArray["dtype"] | "I8";

/** For each type, the numbers in a word, and the bodies of WGSL functions from `bits` to the other type's bits. */
const TYPES: Record<NarrowType, { perWord: number; widen: string; narrow: string }> = {
  BF16: {
    perWord: 2,
    widen: "return bits << 16u;",
    // A NaN gets its quiet bit, to stay NaN without its lower half. Adding the last kept bit sends ties to even.
    narrow: `
      if ((bits & 0x7fffffffu) > 0x7f800000u) { return (bits >> 16u) | 0x40u; }
      return (bits + 0x7fffu + ((bits >> 16u) & 1u)) >> 16u;`,
  },
  F16: {
    perWord: 2,
    // The exponents' biases differ by 112. A subnormal f16 is a multiple of 2^−24.
    widen: `
      let magnitude = bits & 0x7fffu;
      var wide = (magnitude << 13u) + (112u << 23u);
      if (magnitude < 0x400u) { wide = bitcast<u32>(f32(magnitude) * ${2 ** -24}); }
      if (magnitude >= 0x7c00u) { wide |= 0x7f800000u; }
      return wide | ((bits & 0x8000u) << 16u);`,
    narrow: `
      let magnitude = bits & 0x7fffffffu;
      var half = min((magnitude - (112u << 23u) + 0xfffu + ((magnitude >> 13u) & 1u)) >> 13u, 0x7c00u);
      if (magnitude < (113u << 23u)) { half = u32(round(bitcast<f32>(magnitude) * ${2 ** 24}.0)); }
      if (magnitude > 0x7f800000u) { half = 0x7e00u; }
      return half | ((bits >> 16u) & 0x8000u);`,
  },
  I8: {
    perWord: 4,
    widen: "return table[table_at(vec4i()) + i32(bits)];",
    narrow: "return bitcast<u32>(i32(bitcast<f32>(bits))) & 0xffu;",
  },
};

/**
 * Records the conversion of `count` numbers to f32. An int8 becomes the entry of `table` at its byte, read unsigned.
 */
export function widen(
  gpu: Launcher,
  type: NarrowType,
  { out, packed, table }: { out: Storage; packed: Storage; table?: Storage },
  count: number,
): void {
  const { perWord } = TYPES[type];
  const bitsEach = 32 / perWord;
  const reads: Record<string, View> = { words: wordsOf(packed, 1) };
  if (table) reads.table = { ...wordsOf(table, 256), strides: [] };
  const writeNumber = (i: number): string => `
    if (${i} < remaining) { out[out_at(index) + ${i}] = convert(extractBits(word, ${i * bitsEach}u, ${bitsEach}u)); }`;
  const body = `let word = words[words_at(index)]; ${repeat(perWord, writeNumber)}`;
  gpu.launch({ ...eachWord(perWord, count, TYPES[type].widen, body), reads, writes: { out: wordsOf(out, perWord) } });
}

/**
 * Records the conversion of `count` f32 numbers into new storage. Floats are rounded to the nearest, ties to even. For
 * int8, the numbers must be whole and within its range.
 */
export function narrow(gpu: Launcher, type: NarrowType, x: Storage, count: number): Storage {
  const { perWord } = TYPES[type];
  const addNumber = (i: number): string =>
    `if (${i} < remaining) { word |= convert(x[x_at(index) + ${i}]) << ${i * 32 / perWord}u; }`;
  const body = `
    var word = 0u;
    ${repeat(perWord, addNumber)}
    words[words_at(index)] = word;`;
  const packed = gpu.floats(Math.ceil(count / perWord));
  gpu.launch({
    ...eachWord(perWord, count, TYPES[type].narrow, body),
    reads: { x: wordsOf(x, perWord) },
    writes: { words: wordsOf(packed, 1) },
  });
  return packed;
}

function wordsOf(storage: Storage, perThread: number): View {
  return { storage, layout: "words", strides: [perThread], vectorLength: perThread };
}

/** A kernel with a thread for each packed word. Its `body` sees how many numbers are `remaining` from that word on. */
function eachWord(perWord: number, count: number, convert: string, body: string): Omit<Kernel, "reads" | "writes"> {
  const words = Math.ceil(count / perWord);
  return {
    axes: [{ length: words, step: THREADS }],
    workgroups: ([words]) => Math.ceil(words / THREADS),
    cost: perWord * ELEMENT_COST,
    integers: { last_word: words - 1, in_last_word: count - (words - 1) * perWord },
    code: `
      fn convert(bits: u32) -> u32 { ${convert} }
      ${entryPoint(THREADS)} {
        let index = vec4i(group * ${THREADS} + thread, 0, 0, 0);
        if (index.x >= p.size.x) { return; }
        let remaining = select(${perWord}, p.in_last_word, p.start.x + index.x == p.last_word);
        ${body}
      }`,
  };
}
