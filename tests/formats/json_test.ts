import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { dirname } from "node:path";
import * as fc from "fast-check";
import { canonicalJson, MAX_JSON_BYTES, MAX_JSON_DEPTH, parseJson, readJson } from "../../formats/json.ts";
import { scratchFile } from "./arrays.ts";

Deno.test("json: the canonical form sorts keys and loses nothing", () => {
  assert.equal(
    canonicalJson({ b: [1, { y: null, x: "é" }], c: undefined, a: -0 }),
    '{"a":0,"b":[1,{"x":"é","y":null}]}',
  );
  const property = fc.property(fc.jsonValue(), (value) => {
    assert.deepEqual(parseJson(canonicalJson(value), "text"), JSON.parse(JSON.stringify(value)));
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});

Deno.test("json: the canonical form refuses what JSON would change", () => {
  for (const bad of [NaN, Infinity, undefined, 1n, new Map(), new Float32Array(1)]) {
    assert.throws(() => canonicalJson({ a: [bad] }), /value\.a\[0\] is/);
  }
});

Deno.test("json: nesting is limited, but brackets in strings do not count", () => {
  const nested = (depth: number) => "[".repeat(depth) + "]".repeat(depth);
  assert.equal(JSON.stringify(parseJson(nested(MAX_JSON_DEPTH), "a")), nested(MAX_JSON_DEPTH));
  assert.throws(() => parseJson(nested(MAX_JSON_DEPTH + 1), "a.json"), /InputError: a.json nests/);
  assert.deepEqual(parseJson(`\uFEFF["\\"${"[".repeat(99)}"]`, "a"), [`"${"[".repeat(99)}`]);
});

Deno.test("json: files are read in UTF-8 or UTF-16, and refused by cause", async () => {
  using file = scratchFile("config.json");
  await assert.rejects(readJson(file.path), /InputError.*config.json does not exist/);
  await assert.rejects(readJson(dirname(file.path)), /InputError.*is a folder/);
  const text = '\uFEFF{"a": "é"}';
  for (const bytes of [Buffer.from(text), Buffer.from(text, "utf16le"), Buffer.from(text, "utf16le").swap16()]) {
    Deno.writeFileSync(file.path, bytes);
    assert.deepEqual(await readJson(file.path), { a: "é" });
  }
  Deno.writeTextFileSync(file.path, '{"a": ');
  await assert.rejects(readJson(file.path), /InputError.*config.json is not valid JSON/);
  Deno.truncateSync(file.path, MAX_JSON_BYTES + 1);
  await assert.rejects(readJson(file.path), /InputError.*limit for JSON/);
  Deno.writeTextFileSync(file.path, "version https://git-lfs.github.com/spec/v1\n");
  await assert.rejects(readJson(file.path), /InputError.*config.json is a Git LFS pointer/);
});
