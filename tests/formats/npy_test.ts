import assert from "node:assert/strict";
import * as fc from "fast-check";
import { readNpy, writeNpy } from "../../formats/npy.ts";
import { anyArray, assertSameArray, assertSurvivesMutation, recorded, scratchFile } from "./arrays.ts";

const counts = [0, 1, 2, 3, 4, 5];

Deno.test("npy: reads what NumPy writes, and writes the same bytes", async () => {
  using file = scratchFile("a.npy");
  const arrays = {
    float32: Float32Array.from(counts),
    float64: Float64Array.from(counts),
    int8: Int8Array.from(counts),
    uint8: Uint8Array.from(counts),
    int32: Int32Array.from(counts),
    int64: BigInt64Array.from(counts, BigInt),
  };
  for (const [name, data] of Object.entries(arrays)) {
    assertSameArray(await readNpy(recorded(`${name}.npy`)), { data, shape: [2, 3] });
    await writeNpy(file.path, { data, shape: [2, 3] });
    assert.deepEqual(Deno.readFileSync(file.path), Deno.readFileSync(recorded(`${name}.npy`)));
  }
  for (const name of ["float16.npy", "version2.npy"]) {
    assertSameArray(await readNpy(recorded(name)), { data: arrays.float32, shape: [2, 3] });
  }
});

Deno.test("npy: any array comes back bit for bit", async () => {
  using file = scratchFile("a.npy");
  const property = fc.asyncProperty(anyArray, async (array) => {
    await writeNpy(file.path, array);
    assertSameArray(await readNpy(file.path), array);
  });
  await fc.assert(property, { seed: 1 });
});

Deno.test("npy: refusals name the cause before anything is allocated", async () => {
  await assert.rejects(readNpy(recorded("fortran.npy")), /InputError.*Fortran order/);
  await assert.rejects(readNpy(recorded("complex64.npy")), /InputError.*type <c8/);
  using file = scratchFile("a.npy");
  const original = String.fromCharCode(...Deno.readFileSync(recorded("float32.npy")));
  const cases: [string, RegExp][] = [
    [original.replace("(2, 3)", "(900000000000, 3)"), /truncated/],
    [original.replace("(2, 3)", "(900000000000, 900000000000)"), /overflows/],
    ["\x93NUMPY\x02\x00\xff\xff\xff\xff", /header claims 4294967295 bytes/],
    [original.slice(0, -1), /truncated/],
    ["0,1,2\n3,4,5\n", /signature/],
  ];
  for (const [text, message] of cases) {
    Deno.writeFileSync(file.path, Uint8Array.from(text, (character) => character.charCodeAt(0)));
    await assert.rejects(readNpy(file.path), { name: "InputError", message });
  }
  await assert.rejects(writeNpy(file.path, { data: new Int8Array(5), shape: [2, 3] }), /do not fill/);
});

Deno.test("npy: a mutated header gives an InputError or a whole array", () =>
  assertSurvivesMutation(Deno.readFileSync(recorded("float32.npy")), 128, async (path) => [await readNpy(path)]));
