// How calls are gathered into submissions, and how those are sized.
import assert from "node:assert/strict";
import { limitsOf, openDevice } from "../../kernels/webgpu/adapter.ts";
import { createWebGpuBackend, WebGpuBackend } from "../../kernels/webgpu/backend.ts";
import { DEFAULT_SUBMISSION_WORK, Pacer } from "../../kernels/webgpu/pace.ts";
import { LOW_LIMITS, testOnWebGpu } from "../support/backends.ts";
import { normals, resultsOf } from "./conformance_support.ts";
import { double, spy } from "./webgpu_support.ts";

/** The length in milliseconds of a submission after `rounds` of them, on a device with `rate` multiply-adds in one. */
async function settled(rate, { rounds = 6, submissions = 8, hostTime = 0, done = 1, certain = 1 } = {}) {
  let now = 0;
  const pacer = new Pacer(DEFAULT_SUBMISSION_WORK, () => now);
  for (let round = 0; round < rounds; round++) {
    let free = now;
    for (let i = 0; i < submissions; i++) {
      pacer.noteSubmission(pacer.maxWork, certain * pacer.maxWork);
      free = Math.max(free, now) + done * pacer.maxWork / rate;
      now += hostTime;
    }
    await pacer.timeWait(() => {
      now = Math.max(now, free) + 11;
      return Promise.resolve();
    });
  }
  return pacer.maxWork / rate;
}

Deno.test("submissions settle near 50 ms on slow and fast devices", async () => {
  for (const rate of [5e6, 1e8, 2e9, 2e10]) {
    const time = await settled(rate);
    assert(time > 40 && time < 60, `${time} ms at ${rate}`);
  }
});

Deno.test("a slow host does not shrink submissions, and skipped work does not grow them", async () => {
  assert.equal(await settled(2e10, { hostTime: 500 }), DEFAULT_SUBMISSION_WORK / 2e10);
  assert.equal(await settled(1e8, { done: 0.001, certain: 0 }), DEFAULT_SUBMISSION_WORK / 1e8);
});

Deno.test("one long wait shrinks submissions only so far", async () => {
  let now = 0;
  const pacer = new Pacer(2 ** 36, () => now);
  pacer.noteSubmission(1, 1);
  await pacer.timeWait(() => {
    now += 5000;
    return Promise.resolve();
  });
  assert.equal(pacer.maxWork, 2 ** 33);
});

/** The dispatches and submissions of a product that is recorded but not run, which would take llvmpipe long. */
async function countsOf(backend) {
  using x = backend.zeros([4096, 4096]);
  using out = backend.zeros([4096, 4096]);
  using _skip = spy(backend.device.queue, "submit", (commands) => commands.pop());
  await backend.synchronize();
  const before = backend.counters;
  await backend.gemm(out, x, x);
  await backend.synchronize();
  return ["dispatches", "submissions"].map((name) => backend.counters[name] - before[name]);
}

testOnWebGpu("case: long work is cut into short submissions, and is one dispatch on a fast device", async () => {
  await using backend = await createWebGpuBackend({ clock: () => 0 });
  assert.deepEqual(await countsOf(backend), [16, 16]);
  assert.deepEqual(await countsOf(backend), [1, 1]);
  const { submissionWork } = backend;
  await backend.reopen();
  assert.equal(backend.submissionWork, submissionWork);
});

testOnWebGpu("`submissionWork` and the bare constructor time nothing", async ({ device }) => {
  await using fixed = await createWebGpuBackend({ submissionWork: 2 ** 33, clock: assert.fail, tune: true });
  await using bare = new WebGpuBackend(await openDevice(limitsOf(device), ""), limitsOf(device), "");
  for (const [backend, count] of [[fixed, 8], [fixed, 8], [bare, 16], [bare, 16]]) {
    assert.deepEqual(await countsOf(backend), [count, count]);
  }
});

testOnWebGpu("the size of a submission changes no byte", async () => {
  const inputs = [normals([150, 300]), normals([300, 140]), normals([150, 2, 40]), normals([171, 1, 40])];
  const call = (backend, [a, b, q, k]) =>
    backend.run((g) => ({
      product: g.matmul(a, b),
      attended: g.attention(q, k, k, { scale: 0.2 }),
      windowed: g.attention(q, k, k, { scale: 0.2, window: 50 }),
      withSinks: g.attention(q, k, g.slice(k, 2, 0, 9), { scale: 0.2, sinks: g.slice(g.reshape(a, [-1]), 0, 0, 2) }),
      sum: g.reduce("sum", g.reshape(a, [3, -1]), 1),
      norm: g.norm(a, 1e-5),
    }));
  for (const limits of [undefined, LOW_LIMITS]) {
    await using small = await createWebGpuBackend({ limits, submissionWork: 2 ** 12 });
    await using large = await createWebGpuBackend({ limits, submissionWork: 2 ** 40 });
    assert.deepEqual(await resultsOf(small, inputs, call), await resultsOf(large, inputs, call));
    assert(small.counters.dispatches > large.counters.dispatches);
    assert(small.counters.submissions > 3 * large.counters.submissions);
  }
});

testOnWebGpu("calls share a submission, and an upload never overtakes a call that reads its buffer", async () => {
  // The pool's buffers are reused at once when they are large, or when memory is short.
  for (const [length, memoryBytes, shared] of [[8, undefined, true], [2 ** 21, undefined], [2 ** 16, 2 ** 20]]) {
    await using backend = await createWebGpuBackend({ submissionWork: 2 ** 40, memoryBytes });
    using total = backend.zeros([length]);
    for (let i = 1; i <= 5; i++) {
      using x = backend.upload({ data: new Float32Array(length).fill(i), shape: [length] });
      using sum = await backend.run((g) => ({ y: g.add(total, x) }));
      await backend.copy(total, sum.y);
    }
    assert((await backend.download(total)).data.every((value) => value === 15));
    assert.equal(backend.counters.submissions === 1, shared ?? false);
  }
});

testOnWebGpu("thousands of small calls never wait for the device", async (backend) => {
  using x = backend.upload(normals([4]));
  using _waits = spy(backend.device.queue, "onSubmittedWorkDone", () => assert.fail("waited"));
  using _skip = spy(backend.device.queue, "submit", (commands) => commands.pop());
  for (let i = 0; i < 2000; i++) (await double(backend, x))[Symbol.dispose]();
  assert.equal(backend.counters.submissions, Math.floor(2000 / 128));
});
