import assert from "node:assert/strict";
import * as fc from "fast-check";
import reference from "safetensors";
import { rowsOf, spans } from "../../base/array.ts";
import { Random } from "../../base/random.ts";
import { bytesOf, writeAt } from "../../formats/file_io.ts";
import { roundTo } from "../../formats/floats.ts";
import { readSafetensors, SafetensorsFile, SafetensorsWriter, writeSafetensors } from "../../formats/safetensors.ts";
import { anyArray, assertSameArray, assertSurvivesMutation, recorded, scratchFile } from "./arrays.ts";

function fileWith(header: unknown, dataBytes: number) {
  const json = new TextEncoder().encode(typeof header === "string" ? header : JSON.stringify(header));
  return Uint8Array.from([...bytesOf(BigUint64Array.of(BigInt(json.length))), ...json, ...new Uint8Array(dataBytes)]);
}

const f32 = (shape: number[], begin: number, end: number) => ({ dtype: "F32", shape, data_offsets: [begin, end] });

Deno.test("safetensors: any tensors come back bit for bit, here and in the npm reader", async () => {
  using file = scratchFile("a.safetensors");
  const name = fc.oneof(fc.string({ unit: "grapheme" }), fc.constant("constructor"));
  const property = fc.asyncProperty(fc.dictionary(name, anyArray, { maxKeys: 5 }), async (arrays) => {
    await writeSafetensors(file.path, arrays);
    const ours = await readSafetensors(file.path);
    const theirs = new reference.SafeTensor(Deno.readFileSync(file.path));
    assert.deepEqual(Object.keys(ours).sort(), Object.keys(arrays).sort());
    for (const [name, array] of Object.entries(arrays)) {
      assertSameArray(ours[name], array);
      assert.deepEqual(theirs.getTensor(name), bytesOf(array.data));
      assert.deepEqual(theirs.metadata.get(name).shape, array.shape);
      assert.equal(theirs.metadata.get(name).data_offsets[0] % array.data.BYTES_PER_ELEMENT, 0);
    }
  });
  await fc.assert(property, { seed: 1 });
});

Deno.test("safetensors: reads PyTorch's file, and refuses only the tensor whose type it lacks", async () => {
  using file = await SafetensorsFile.open(recorded("torch.safetensors"));
  assert.deepEqual(file.metadata, { format: "pt" });
  assert.deepEqual(file.tensors.get("mask"), { dtype: "BOOL", shape: [2, 2] });
  assertSameArray(await file.read("mask", [1, 2]), { data: Uint8Array.of(0, 1), shape: [1, 2] });
  await assert.rejects(file.read("fp8"), /InputError.*"fp8".*F8_E4M3/);
  await assert.rejects(file.readF32("mask"), /InputError.*"mask".*BOOL/);
  await assert.rejects(file.read("absent"), /InputError.*no tensor "absent"/);
  await assert.rejects(file.read("mask", [1, 3]), RangeError);
});

Deno.test("safetensors: interleaved appends give the whole file's bytes, and any rows read back rounded", async () => {
  using whole = scratchFile("whole.safetensors");
  using streamed = scratchFile("streamed.safetensors");
  const size = fc.integer({ min: 1, max: 9 });
  const dtypes = fc.constantFrom(...["F16", "BF16", "F32"] as const);
  const property = fc.asyncProperty(size, size, size, dtypes, async (rows, columns, step, dtype) => {
    const shape = [rows, columns];
    const a = { data: new Random(rows).normals(rows * columns), shape, dtype };
    const b = { data: Int8Array.from(a.data, (x) => 20 * x), shape };
    await writeSafetensors(whole.path, { b, a }, { note: "é" });
    await using writer = await SafetensorsWriter.create(streamed.path, { b: { dtype: "I8", shape }, a }, { note: "é" });
    using file = await SafetensorsFile.open(whole.path);
    for (const [start, end] of spans(rows, step)) {
      await writer.append("a", rowsOf(a, start, end));
      await writer.append("b", rowsOf(b, start, end));
      assertSameArray(await file.read("a", [start, end]), rowsOf({ data: roundTo(dtype, a.data), shape }, start, end));
    }
    await writer.finish();
    assert.deepEqual(Deno.readFileSync(streamed.path), Deno.readFileSync(whole.path));
    assert.deepEqual(file.metadata, { note: "é" });
  });
  await fc.assert(property, { seed: 1, numRuns: 50 });
});

Deno.test("safetensors: a tensor of many pieces is converted whole", async () => {
  using file = scratchFile("a.safetensors");
  const data = new Random(0).normals(600_001);
  await writeSafetensors(file.path, { x: { data: new Float64Array(data), shape: [data.length], dtype: "F16" } });
  assert.deepEqual((await readSafetensors(file.path)).x.data, data.map(Math.f16round));
});

Deno.test("safetensors: the writer refuses wrong pieces and overflow, and leaves no unfinished file", async () => {
  using file = scratchFile("a.safetensors");
  {
    await using writer = await SafetensorsWriter.create(file.path, { w: { dtype: "F16", shape: [2, 2] } });
    await writer.append("w", { data: Float32Array.of(65519, -Infinity), shape: [1, 2] });
    await assert.rejects(writer.append("w", { data: Float32Array.of(1, -65520), shape: [1, 2] }), /"w".*overflows F16/);
    await assert.rejects(writer.append("w", { data: new Float32Array(4), shape: [2, 2] }), /Cannot append/);
    await assert.rejects(writer.append("w", { data: new Float32Array(2), shape: [2, 1] }), /Cannot append/);
    await assert.rejects(writer.append("w", { data: new Int8Array(2), shape: [1, 2] }), TypeError);
    await assert.rejects(writer.finish(), /"w" has 2 of 4/);
  }
  await assert.rejects(SafetensorsFile.open(file.path), /InputError.*does not exist/);
});

Deno.test("safetensors: rows that are written in the background are all there when the writer finishes", async () => {
  using file = scratchFile("a.safetensors");
  const bits = Uint16Array.from({ length: 300 }, (_, i) => i);
  await using writer = await SafetensorsWriter.create(file.path, { w: { dtype: "BF16", shape: [100, 3] } });
  const rowsAt = (start: number) => ({ dtype: "BF16" as const, data: bits.slice(start, start + 3), shape: [1, 3] });
  await assert.rejects(writer.appendAndFree("w", { ...rowsAt(0), dtype: "F16" }), TypeError);
  for (const [start] of spans(bits.length, 3)) await writer.appendAndFree("w", rowsAt(start));
  await writer.finish();
  using written = await SafetensorsFile.open(file.path);
  assert.deepEqual((await written.readHalves("w", [0, 100]))!.data, bits);
});

Deno.test("safetensors: large reads are right when they overlap, and report a file that has been cut short", async () => {
  using file = scratchFile("a.safetensors");
  const width = 2 ** 20 + 1;
  const bits = new Uint16Array(3 * width).map((_, i) => i % 9973);
  await using writer = await SafetensorsWriter.create(file.path, { w: { dtype: "BF16", shape: [3, width] } });
  await writer.appendAndFree("w", { dtype: "BF16", data: bits.slice(), shape: [3, width] });
  await writer.finish();
  using written = await SafetensorsFile.open(file.path);
  const rows = await Promise.all([0, 1, 2].map((row) => written.readHalves("w", [row, row + 1])));
  for (const [row, halves] of rows.entries()) {
    assert.deepEqual(halves!.data, bits.slice(row * width, (row + 1) * width));
  }
  Deno.truncateSync(file.path, Deno.statSync(file.path).size - 2);
  await assert.rejects(written.readHalves("w", [2, 3]), /InputError.*is truncated/);
});

Deno.test("safetensors: rows past 4 GiB are found", async () => {
  using file = scratchFile("sparse.safetensors");
  const header = fileWith({ big: f32([2 ** 30, 2], 0, 2 ** 33) }, 0);
  using sparse = await Deno.create(file.path);
  writeAt(sparse, 0, header);
  writeAt(sparse, header.length + 2 ** 33 - 8, Float32Array.of(3, 4));
  using opened = await SafetensorsFile.open(file.path);
  assert.deepEqual([...(await opened.readF32("big", [2 ** 30 - 2, 2 ** 30])).data], [0, 0, 3, 4]);
});

async function assertRefused(cases: [Uint8Array, RegExp][]) {
  using file = scratchFile("model.safetensors");
  for (const [bytes, message] of cases) {
    Deno.writeFileSync(file.path, bytes);
    await assert.rejects(SafetensorsFile.open(file.path), { name: "InputError", message });
  }
}

Deno.test("case: a truncated safetensors file or a Git LFS pointer is named on opening", () =>
  assertRefused([
    [fileWith({ a: f32([2], 0, 8) }, 7), /model.safetensors is truncated/],
    [new Uint8Array(0), /model.safetensors is truncated/],
    [
      new TextEncoder().encode("version https://git-lfs.github.com/spec/v1\nsize 9\n"),
      /safetensors is a Git LFS pointer/,
    ],
  ]));

Deno.test("safetensors: headers past the limits are refused by cause", () =>
  assertRefused([
    [new Uint8Array(16).fill(255), /header claims 18446744073709551615 bytes/],
    [fileWith("[".repeat(10_000), 0), /nests JSON deeper/],
    [fileWith([], 0), /not a JSON object/],
    [fileWith({ a: f32([2 ** 40, 2 ** 40], 0, 8) }, 8), /"a".*overflows/],
    [fileWith({ a: f32([-2], 0, 8) }, 8), /"a" has no valid shape/],
    [fileWith({ a: f32([3], 0, 8) }, 8), /"a" needs 12 bytes/],
    [fileWith({ a: f32([2], 0, 8), b: f32([2], 4, 12) }, 12), /"b" overlaps/],
    [fileWith({ a: f32([2], 4, 12) }, 12), /"a" follows a gap/],
    [fileWith({ a: f32([2], 0, 8) }, 9), /1 bytes follow/],
    [fileWith({ a: { ...f32([2], 0, 8), dtype: "toString" } }, 8), /unknown type/],
    [fileWith({ __metadata__: { a: 1 } }, 0), /metadata/],
  ]));

Deno.test("safetensors: a mutated header gives an InputError or whole tensors", () => {
  const bytes = fileWith({ __metadata__: { format: "pt" }, weight: f32([2, 3], 0, 24), bias: f32([2], 24, 32) }, 32);
  return assertSurvivesMutation(bytes, bytes.length - 32, async (path) => Object.values(await readSafetensors(path)));
});

Deno.test("safetensors: halves that hold a NaN are refused, however the rows before and after them were read", async () => {
  using scratch = scratchFile("halves.safetensors");
  const { path } = scratch;
  await using writer = await SafetensorsWriter.create(path, { x: { dtype: "BF16", shape: [4, 1] } });
  await writer.append("x", { data: Float32Array.of(1, 2, NaN, 4), shape: [4, 1] });
  await writer.finish();
  using file = await SafetensorsFile.open(path);
  const ranges = [[0, 2], [3, 4], [0, 1], [2, 3], [0, 4]];
  const accepted = await Array.fromAsync(ranges, async (rows) => await file.readHalves("x", rows) !== undefined);
  assert.deepEqual(accepted, [true, true, true, false, false]);
});
