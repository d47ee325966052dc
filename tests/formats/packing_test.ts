import assert from "node:assert/strict";
import * as fc from "fast-check";
import { Random } from "../../base/random.ts";
import { packCodes, unpackCodes } from "../../formats/packing.ts";

/** The definition: a row is one little-endian integer, with code j at bit j · bits. */
function packRowAsInteger(codes: Int8Array, bits: number) {
  const row = codes.reduce((sum, code, j) => sum + (BigInt(code + 2 ** (bits - 1)) << BigInt(j * bits)), 0n);
  return Array.from({ length: Math.ceil(codes.length * bits / 8) }, (_, i) => Number(row >> BigInt(8 * i) & 255n));
}

Deno.test("packing follows its definition and is undone exactly", () => {
  for (let bits = 2; bits <= 8; bits++) {
    const property = fc.property(fc.nat(4), fc.nat(33), fc.nat(), (rows, columns, seed) => {
      const random = new Random(seed);
      const data = new Int8Array(rows * columns).map(() => random.below(2 ** bits) - 2 ** (bits - 1));
      const packed = packCodes({ data, shape: [rows, columns] }, bits);
      const expected = Array.from({ length: rows }, (_, i) => data.subarray(i * columns, (i + 1) * columns))
        .flatMap((row) => packRowAsInteger(row, bits));
      assert.deepEqual(packed, { data: Uint8Array.from(expected), shape: [rows, Math.ceil(columns * bits / 8)] });
      assert.deepEqual(unpackCodes(packed, bits, columns), { data, shape: [rows, columns] });
    });
    fc.assert(property, { seed: bits });
  }
});

Deno.test("packing refuses codes that do not fit, and widths that do not match", () => {
  for (const [bits, code] of [[4, 8], [4, -9], [3, 4], [3, -5]]) {
    assert.throws(() => packCodes({ data: Int8Array.of(0, code), shape: [1, 2] }, bits), new RegExp(`code ${code} in`));
    const longRow = { data: new Int8Array(64).with(5, code), shape: [1, 64] };
    assert.throws(() => packCodes(longRow, bits), new RegExp(`code ${code} in`));
  }
  assert.throws(() => packCodes({ data: new Int8Array(2), shape: [1, 2] }, 9), /2 to 8 bits/);
  assert.throws(() => unpackCodes({ data: new Uint8Array(2), shape: [1, 2] }, 4, 5), /do not hold 5 codes/);
});
