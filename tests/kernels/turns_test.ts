import assert from "node:assert/strict";
import { range } from "../../base/array.ts";
import { forEachInTurns, Turns } from "../../kernels/turns.ts";
import { testOnBackends, testOnWebGpu } from "../support/backends.ts";

const numbered = (item, length) => ({ data: Float32Array.from(range(length), (i) => item + i / 8), shape: [length] });

testOnWebGpu("tasks that take turns each get their own numbers, from shared read-backs", async (backend) => {
  // The second array crosses the end of a mapped range.
  const lengths = [1, 300_001, 7, 5000, 3];
  const ends = [];
  await forEachInTurns(backend, range(5), 5, async (item) => {
    // The second task reads three times, and its own tasks run one after the other.
    await forEachInTurns(backend, range(item === 1 ? 3 : 1), 2, async (read) => {
      const array = numbered(item + read, read === 0 ? lengths[item] : 2);
      using tensor = backend.upload(array);
      assert.deepEqual(await backend.download(tensor), array);
    });
    ends.push(item);
  });
  assert.deepEqual(ends, [0, 2, 3, 4, 1]);
  assert.equal(backend.counters.readbacks, 3);
});

testOnWebGpu("a shared read-back may be larger than a buffer", async (backend) => {
  await forEachInTurns(backend, [9001, 3, 25_000, 1], 4, async (length) => {
    using tensor = backend.upload(numbered(length, length));
    assert.deepEqual(await backend.download(tensor), numbered(length, length));
  });
}, { lowLimits: true });

testOnBackends("of tasks that take turns, the earliest item's error is thrown when all have ended", async (backend) => {
  using tensor = backend.upload(numbered(0, 4));
  let running = 0;
  const task = async (item) => {
    running++;
    using _running = { [Symbol.dispose]: () => running-- };
    for (const _ of range(3 - item)) await backend.download(tensor);
    if (item > 0) throw new Error(`item ${item}`);
  };
  await assert.rejects(forEachInTurns(backend, range(3), 3, task), /item 1/);
  assert.equal(running, 0);
  assert.deepEqual(await backend.download(tensor), numbered(0, 4));
});

Deno.test("if shared work fails, each task gets the error and cleans up, and turns can be taken again", async () => {
  const turns = new Turns();
  const cleaned = [];
  const readAll = (serve) =>
    forEachInTurns({ turns }, range(3), 3, async (item) => {
      using _cleaning = { [Symbol.dispose]: () => cleaned.push(item) };
      assert.equal(await turns.read(item, serve), item);
    });
  await assert.rejects(readAll(() => Promise.reject(new Error("full"))), /full/);
  await readAll((items) => Promise.resolve(items));
  assert.deepEqual(cleaned, [0, 1, 2, 0, 1, 2]);
});
