/** Generators and scratch files for the tests of the array formats. */
import assert from "node:assert/strict";
import { join } from "node:path";
import * as fc from "fast-check";
import { type NdArray, sizeOf, type TypedArray } from "../../base/array.ts";
import { InputError } from "../../base/errors.ts";
import { bytesOf } from "../../formats/file_io.ts";

/** The path of a file that tests/oracle/formats.py recorded. */
export function recorded(name: string): string {
  return join(import.meta.dirname!, "../fixtures/formats", name);
}

/** A path in a folder that goes when it is disposed. */
export function scratchFile(name: string): Disposable & { path: string } {
  const folder = Deno.makeTempDirSync();
  return { path: join(folder, name), [Symbol.dispose]: () => Deno.removeSync(folder, { recursive: true }) };
}

/** Arrays of every type, scalars and empty ones included, with any bits, as views into a larger buffer. */
export const anyArray: fc.Arbitrary<NdArray<TypedArray>> = fc.tuple(
  fc.constantFrom(Float32Array, Float64Array, Int8Array, Uint8Array, Int32Array, BigInt64Array),
  fc.array(fc.integer({ min: 0, max: 4 }), { maxLength: 3 }),
).chain(([Data, shape]) => {
  const length = 8 + sizeOf(shape) * Data.BYTES_PER_ELEMENT;
  return fc.uint8Array({ minLength: length, maxLength: length })
    .map((bytes) => ({ data: new Data(bytes.buffer, 8), shape }));
});

/** Checks type, shape and bits. */
export function assertSameArray(actual: NdArray<TypedArray>, expected: NdArray<TypedArray>): void {
  assert.equal(actual.data.constructor, expected.data.constructor);
  assert.deepEqual(actual.shape, expected.shape);
  assert.deepEqual(bytesOf(actual.data), bytesOf(expected.data));
}

/** Checks that `read` gives either a result or an InputError that names the file, whatever befalls the header. */
export async function assertSurvivesMutation(
  original: Uint8Array,
  headerBytes: number,
  read: (path: string) => Promise<NdArray<TypedArray>[]>,
): Promise<void> {
  using file = scratchFile("mutated");
  const byte = fc.oneof(fc.nat(255), fc.constantFrom(...new TextEncoder().encode(`0123456789-e.,:[]{}()"'`)));
  const edits = fc.array(fc.tuple(fc.nat(headerBytes - 1), byte), { minLength: 1, maxLength: 3 });
  const cut = fc.option(fc.nat(original.length), { freq: 2, nil: undefined });
  let refused = 0;
  const property = fc.asyncProperty(edits, cut, async (edits, length) => {
    const bytes = original.slice();
    for (const [at, value] of edits) bytes[at] = value;
    Deno.writeFileSync(file.path, bytes.subarray(0, length));
    try {
      for (const { data, shape } of await read(file.path)) assert.equal(data.length, sizeOf(shape));
    } catch (error) {
      if (!(error instanceof InputError && error.message.includes(file.path))) throw error;
      refused++;
    }
  });
  await fc.assert(property, { seed: 1, numRuns: 1000 });
  assert.ok(refused > 500 && refused < 1000, `${refused} of 1000 were refused`);
}
