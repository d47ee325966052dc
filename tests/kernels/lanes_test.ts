import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { range } from "../../base/array.ts";
import { createCpuBackend } from "../../kernels/cpu/backend.ts";
import { forEachInLanes, Lanes } from "../../kernels/lanes.ts";
import { compute } from "../../kernels/transfer.ts";
import { gaussian } from "../support/numbers.ts";

/** Runs tasks of which the later are the quicker, and reports their order and how many were under way at once. */
async function observe(lanes, count, bytes) {
  const order = [];
  let underWay = 0;
  let most = 0;
  await forEachInLanes({ lanes }, range(count), bytes, async (item, earlier) => {
    most = Math.max(most, ++underWay);
    await sleep(count - item);
    await earlier;
    order.push(item);
    underWay--;
  });
  return { order, most };
}

Deno.test("tasks overlap, one more than there are cores, and take effect in order", async () => {
  for (const cores of [2, 4]) {
    const lanes = new Lanes(cores);
    assert.deepEqual(await observe(lanes, 9, 1000), { order: range(9), most: cores + 1 });
    assert(!lanes.open);
  }
});

Deno.test("tasks run one at a time without lanes, on one core, or if they are few or large", async () => {
  const cases = [[undefined, 5, 1], [new Lanes(1), 5, 1], [new Lanes(8), 5, 1], [new Lanes(2), 5, 2 ** 27]];
  for (const [lanes, count, bytes] of cases) {
    assert.deepEqual(await observe(lanes, count, bytes), { order: range(count), most: 1 });
  }
});

Deno.test("lanes grow with the cores, within a third of the budget, and stay closed if most cores would idle", () => {
  const MIB = 2 ** 20;
  const GIB = 2 ** 30;
  const cases = [
    [2, 2 * GIB, 2, 85 * MIB, 3],
    [2, 64 * GIB, 128, 86 * MIB, 1],
    [2, 600 * MIB, 128, 85 * MIB, 2],
    [2, 500 * MIB, 128, 85 * MIB, 1],
    [2, GIB, 1, MIB, 1],
    [8, 512 * GIB, 128, GIB, 1],
    [64, 16 * GIB, 128, 80 * MIB, 65],
    [64, 256 * GIB, 128, GIB, 65],
    [64, 151 * GIB, 128, GIB, 50],
    [64, 128 * GIB, 128, GIB, 1],
    [64, 256 * GIB, 48, GIB, 49],
    [64, 256 * GIB, 32, GIB, 1],
  ];
  for (const [cores, memory, tasks, bytes, expected] of cases) {
    assert.equal(new Lanes(cores, memory).concurrentTasks(tasks, bytes), expected, `${[cores, memory, tasks, bytes]}`);
  }
});

Deno.test("lanes within lanes share what the outer tasks leave of that third", () => {
  const lanes = new Lanes(4, 3 * 570);
  using _outer = lanes.openFor(9, 100);
  {
    using first = lanes.openFor(9, 10);
    using second = lanes.openFor(9, 10);
    assert.deepEqual([first.tasks, second.tasks, lanes.openFor(9, 10)], [5, 2, undefined]);
  }
  assert.equal(lanes.openFor(9, 10).tasks, 5);
});

Deno.test("the earliest item's failure is thrown, once no task is under way, and nothing after it takes effect", async () => {
  const lanes = new Lanes(3);
  const started = [];
  const ended = [];
  const effects = [];
  const work = forEachInLanes({ lanes }, range(20), 1, async (item, earlier) => {
    started.push(item);
    await sleep([1, 10, 0, 20][item] ?? 0);
    ended.push(item);
    if (item === 1 || item === 2) throw new Error(`item ${item}`);
    await earlier;
    effects.push(item);
  });
  await assert.rejects(work, /item 1/);
  assert.deepEqual(ended.toSorted(), started);
  assert(started.length <= 5);
  assert.deepEqual(effects, [0]);
  assert(!lanes.open);
});

Deno.test("the CPU back end gives the same bytes in lanes as in a loop", async () => {
  await using backend = createCpuBackend();
  backend.lanes = new Lanes(3);
  const weight = gaussian("weight", 96, 64);
  const pass = (window) =>
    compute(backend, (graph, put) => {
      const x = graph.norm(put(gaussian(`window ${window}`, 100 + window, 64)), 1e-5, false);
      const heads = graph.reshape(graph.matmul(x, put(weight), { transposeB: true }), [-1, 3, 32]);
      return { out: graph.attention(heads, heads, heads, { scale: 0.01, window: null }) };
    });
  const looped = [];
  const overlapped = [];
  for (const window of range(8)) looped[window] = await pass(window);
  await forEachInLanes(backend, range(8), 1, async (window) => {
    assert(backend.lanes.open);
    overlapped[window] = await pass(window);
  });
  assert.deepEqual(overlapped, looped);
});

Deno.test("long calls take turns at the cores, and a failed one frees its core", async () => {
  const lanes = new Lanes(2);
  let running = 0;
  let most = 0;
  const outcomes = await Promise.allSettled(
    range(6).map((call) =>
      lanes.whenCoreIsFree(async () => {
        most = Math.max(most, ++running);
        await sleep(1);
        running--;
        if (call < 2) throw new Error("failed");
      })
    ),
  );
  assert.deepEqual(outcomes.map(({ status }) => status === "fulfilled"), [false, false, true, true, true, true]);
  assert.equal(most, 2);
});
