import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import * as fc from "fast-check";
import { isRecord, type Json } from "../../formats/json.ts";
import { THREAD_BYTES } from "../../workflow/hashing.ts";
import { peakMemory } from "../../workflow/memory.ts";
import { freeDiskBytes, keyOf, Store } from "../../workflow/store.ts";
import { chain, flipBit, recipe, Sandbox, textOf, writes } from "./store_fixture.ts";

const hex = (data: string | Uint8Array) => createHash("sha256").update(data).digest("hex");
const never = () => assert.fail("the stage ran");

function reversed(value: Json): Json {
  if (Array.isArray(value)) return value.map(reversed);
  if (!isRecord(value)) return value;
  return Object.fromEntries(Object.entries(value).reverse().map(([name, item]) => [name, reversed(item as Json)]));
}

Deno.test("store: a key ignores the order of names and nothing else", () => {
  assert.equal(keyOf(recipe), hex('{"inputs":{"fold":"f1"},"options":{"weights":"gptq"},"stage":"gptq","version":1}'));
  const json = fc.jsonValue() as fc.Arbitrary<Json>;
  const property = fc.property(json, fc.string({ minLength: 1 }), (options, text) => {
    const base = { ...recipe, options };
    assert.equal(keyOf({ ...base, options: reversed(options) }), keyOf(base));
    const changes = [
      {},
      { stage: base.stage + text },
      { version: 2 },
      { options: [options] },
      { options: JSON.stringify(options) },
      { inputs: { fold: `f1${text}` } },
      { inputs: { [`fold${text}`]: "f1" } },
    ];
    assert.equal(new Set(changes.map((change) => keyOf({ ...base, ...change }))).size, changes.length);
  });
  fc.assert(property, { seed: 1, numRuns: 200 });
});

Deno.test("store: a second run is a hit, and only outputs and the manifest remain", async () => {
  using box = new Sandbox();
  const stage = chain(2, (_, work) => Deno.writeTextFile(join(work.scratch, "spill"), "x"));
  const first = await box.run((store) => store.produce(recipe, stage));
  assert.equal(first.cached, false);
  assert.deepEqual(first.files["block-0"], { sha256: hex(hex("start").repeat(100)), bytes: 6400 });
  assert.equal(first.bytes, 12800);
  assert.deepEqual(await box.run((store) => store.produce(recipe, never)), { ...first, cached: true });
  assert.deepEqual(box.files(), ["block-0", "block-1", "../manifest.json"].map((name) => join(first.path, name)));
  const [listed] = await box.run((store) => store.list());
  assert.deepEqual([listed.key, listed.bytes, listed.options], [keyOf(recipe), 12800, recipe.options]);
});

Deno.test("store: an artifact's hash follows its files, not its recipe", async () => {
  using box = new Sandbox();
  await using store = await box.open();
  const hash = async (version: number, text: string) =>
    (await store.produce({ ...recipe, version }, writes(text))).hash;
  assert.equal(await hash(1, "a"), await hash(2, "a"));
  assert.notEqual(await hash(1, "a"), await hash(3, "b"));
});

Deno.test("store: parallel writes are all kept; a bad name or summary leaves nothing", async () => {
  using box = new Sandbox();
  await using store = await box.open();
  await assert.rejects(store.produce(recipe, (work) => work.write("../x", never)), /not a plain file name/);
  await assert.rejects(store.produce(recipe, () => Promise.resolve({ loss: NaN })), /summary.loss is NaN/);
  assert.deepEqual([...Deno.readDirSync(join(box.root, "artifacts/gptq"))], []);
  const names = ["a", "b", "c", "manifest.json"];
  await assert.rejects(
    store.produce(recipe, async (work) => {
      await Promise.all(names.map((name) => work.write(name, (path) => Deno.writeTextFile(path, name))));
      throw new Error("stop");
    }),
    /stop/,
  );
  const artifact = await store.produce(recipe, (work) => Promise.resolve(names.filter((name) => work.has(name))));
  assert.deepEqual([artifact.summary, Object.keys(artifact.files)], [names, names]);
});

Deno.test("store: explain compares with the nearest recipe of the stage", async () => {
  using box = new Sandbox();
  await using store = await box.open();
  await store.produce({ ...recipe, stage: "fold" }, writes("a"));
  assert.equal(await store.explain(recipe), "never run");
  await store.produce(recipe, writes("a"));
  await store.produce(
    { ...recipe, options: { weights: "gptaq", bits: { w: 3 } }, inputs: { fold: "f9" } },
    writes("a"),
  );
  const cases = {
    "cached": {},
    "option weights: gptq → rtn": { options: { weights: "rtn" } },
    "option clip: unset → 0.9": { options: { weights: "gptq", clip: 0.9 } },
    "input fold changed": { inputs: { fold: "f2" } },
    "stage version: 1 → 2; input text added": { version: 2, inputs: { fold: "f1", text: "t" } },
    "option bits.w: 3 → 4": { options: { weights: "gptaq", bits: { w: 4 } }, inputs: { fold: "f9" } },
  };
  for (const [reason, change] of Object.entries(cases)) {
    assert.equal(await store.explain({ ...recipe, ...change }), reason);
  }
});

Deno.test("store: force leaves a reader's files, and the old result stands if it fails", async () => {
  using box = new Sandbox();
  await box.run((store) => store.produce(recipe, writes("first")));
  await box.run((store) => store.produce(recipe, writes("old"), { force: true }));
  assert.equal(box.files().length, 2);
  {
    await using reader = await box.open();
    const old = (await reader.lookup(recipe))!;
    await assert.rejects(box.run((store) => store.produce(recipe, never, { force: true })), /the stage ran/);
    assert.equal(textOf(await box.run((store) => store.produce(recipe, never))), "old");
    await box.run((store) => store.produce(recipe, writes("new"), { force: true }));
    assert.equal((await box.run((store) => store.gc())).freedBytes, 0);
    assert.equal(textOf(old), "old");
  }
  const { removed } = await box.run((store) => store.gc());
  assert.deepEqual(removed.map(({ reason, bytes }) => [reason, bytes]), [["leftover", 3]]);
  assert.equal(textOf(await box.run((store) => store.produce(recipe, never))), "new");
});

Deno.test("store: gc takes the old, the damaged and the unfinished, and spares what is in use", async () => {
  using box = new Sandbox();
  const named = (stage: string) => ({ ...recipe, stage });
  const longAgo = new Date(Date.now() - 31 * 86_400_000);
  for (const stage of ["fresh", "old", "reused", "flipped"]) {
    const { path } = await box.run((store) => store.produce(named(stage), writes(stage)));
    if (stage === "flipped") flipBit(join(path, "out"));
    if (stage === "old" || stage === "reused") Deno.utimeSync(join(path, "../manifest.json"), longAgo, longAgo);
  }
  await box.run((store) => store.lookup(named("reused")));
  await assert.rejects(box.run((store) => store.produce(named("stopped"), chain(2, (block) => block && never()))));
  const notes = join(box.root, "notes.txt");
  Deno.writeTextFileSync(notes, "mine");

  await using store = await box.open();
  const size = () => box.files().reduce((sum, path) => sum + Deno.statSync(path).size, 0);
  const before = size();
  const planned = await store.gc({ dryRun: true });
  assert.equal(size(), before);
  assert.deepEqual(await store.gc(), planned);
  assert.equal(before - size(), planned.freedBytes);
  assert.deepEqual(
    planned.removed.map(({ stage, reason }) => `${stage} ${reason}`),
    ["flipped damaged", "old unused", "stopped unfinished"],
  );
  await box.run(async (reader) => {
    const used = (await reader.lookup(named("fresh")))!;
    const { removed, inUse } = await store.gc({ all: true });
    assert.deepEqual([removed.map(({ stage }) => stage), inUse, textOf(used)], [["reused"], 1, "fresh"]);
  });
  await store.gc({ olderThanDays: 0 });
  assert.deepEqual(box.files(), [notes]);
  await assert.rejects(store.gc({ olderThanDays: NaN }), { name: "InputError" });
});

Deno.test("store: a stranger's folder, a file and a newer format are refused untouched", async () => {
  using box = new Sandbox();
  const thesis = join(box.folder, "thesis.tex");
  Deno.writeTextFileSync(thesis, "x");
  await assert.rejects(Store.open(box.folder, box.reporter), /InputError.*not a thinquant store.*thesis.tex/);
  await assert.rejects(Store.open(thesis, box.reporter), /InputError.*not a folder/);
  assert.equal([...Deno.readDirSync(box.folder)].length, 1);
  await Promise.all([1, 2, 3].map(() => box.run((store) => store.produce(recipe, writes("a")))));
  Deno.renameSync(join(box.root, "thinquant-store-v1"), join(box.root, "thinquant-store-v2"));
  await assert.rejects(box.open(), /InputError.*has format 2.*Update thinquant/);
});

Deno.test("store: a large input is hashed once, whichever link leads to it", async () => {
  using box = new Sandbox();
  let hashed = 0;
  box.reporter.progress = () => ({ advance: (bytes = 1) => hashed += bytes, [Symbol.dispose]() {} });
  const [path, link] = [join(box.folder, "model"), join(box.folder, "link")];
  Deno.writeTextFileSync(path, "weights");
  Deno.truncateSync(path, THREAD_BYTES + 5);
  Deno.symlinkSync(path, link);
  // A file that has only just changed is not remembered.
  await sleep(Deno.statSync(path).ctime!.getMilliseconds() === 0 ? 2100 : 50);
  const expected = hex(Deno.readFileSync(path));
  for (const name of [path, link]) assert.equal(await box.run((store) => store.hashFile(name)), expected);
  assert.equal(hashed, THREAD_BYTES + 5);
});

Deno.test("store: several inputs are hashed in their order, and those that are read are scanned too", async () => {
  using box = new Sandbox();
  await using store = await box.open();
  // As a 16-bit float, "~~" is a NaN.
  const texts = ["aa", "~~bb", "cc~~cc", "ddd", "~~"];
  const paths = texts.map((_, i) => join(box.folder, `${i}`));
  for (const [i, path] of paths.entries()) Deno.writeTextFileSync(path, texts[i]);
  const scans: number[] = [];
  const noteScan = (path: string, finiteFrom: number) => scans[paths.indexOf(path)] = finiteFrom;
  assert.deepEqual(await store.hashFiles(paths, noteScan), texts.map((text) => hex(text)));
  assert.deepEqual(scans, [0, 2, 4, 3, 2]);
  // Another thread takes this file.
  Deno.truncateSync(paths[0], THREAD_BYTES);
  Deno.writeTextFileSync(paths[0], "ee~~ee", { append: true });
  assert.deepEqual((await store.hashFiles(paths, noteScan)).slice(1), texts.slice(1).map((text) => hex(text)));
  assert.equal(scans[0], THREAD_BYTES + 4);
  // It scans a whole chunk without a copy.
  Deno.truncateSync(paths[0], THREAD_BYTES + 2 ** 20);
  await store.hashFiles(paths, noteScan);
  assert.equal(scans[0], THREAD_BYTES + 4);
});

Deno.test("store: an input that changes gets a new hash, even with its size and time kept", async () => {
  using box = new Sandbox();
  await using store = await box.open();
  const path = join(box.folder, "text");
  await assert.rejects(store.hashFile(path), /InputError.*text does not exist/);
  Deno.writeTextFileSync(path, "b");
  await sleep(50);
  assert.equal(await store.hashFile(path), hex("b"));
  flipBit(path);
  assert.equal(await store.hashFile(path), hex("c"));
  Deno.removeSync(path);
  await store.gc();
  assert.deepEqual(box.files(), []);
});

Deno.test("peak memory is in bytes, and free space is known for a folder yet to be made", async () => {
  const { rss } = Deno.memoryUsage();
  assert.ok(peakMemory() > rss / 2 && peakMemory() < rss * 500);
  using box = new Sandbox();
  assert.ok(await freeDiskBytes(join(box.root, "not/yet")) > 2 ** 20);
});
