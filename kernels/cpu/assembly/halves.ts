// The search for NaN and infinity among 16-bit floats, in AssemblyScript.

/** Whether any 16-bit word has all of the `bits` set. The array at `words` must be padded to a multiple of 64 bytes. */
export function anyHasBits(words: usize, bytes: usize, bits: i32): bool {
  const mask = i16x8.splat(i16(bits));
  let largest = i16x8.splat(0);
  for (const end = words + bytes; words < end; words += 64) {
    const first = i16x8.max_u(v128.and(v128.load(words), mask), v128.and(v128.load(words, 16), mask));
    const second = i16x8.max_u(v128.and(v128.load(words, 32), mask), v128.and(v128.load(words, 48), mask));
    largest = i16x8.max_u(largest, i16x8.max_u(first, second));
  }
  return v128.any_true(i16x8.eq(largest, mask));
}
