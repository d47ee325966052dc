// Running out of the device's memory, and going on afterwards.
import assert from "node:assert/strict";
import { DeviceFull } from "../../kernels/backend.ts";
import { limitsOf, openDevice } from "../../kernels/webgpu/adapter.ts";
import { createWebGpuBackend, WebGpuBackend } from "../../kernels/webgpu/backend.ts";
import { testOnWebGpu } from "../support/backends.ts";
import { normals } from "./conformance_support.ts";
import { double, failsWith, spy } from "./webgpu_support.ts";

const MIB = 2 ** 20;

const mebibytes = (backend, count) => backend.zeros([count * MIB / 4]);

function fullAt(held) {
  return (error) => {
    assert(error instanceof DeviceFull, String(error));
    assert.equal(Math.floor(error.heldBytes / MIB), held);
    return failsWith(/^The GPU ran out of memory: /)(error);
  };
}

async function assertWorks(backend) {
  using x = backend.upload({ data: Float32Array.of(1, 2), shape: [2] });
  using doubled = await double(backend, x);
  assert.deepEqual([...(await backend.download(doubled.y)).data], [2, 4]);
}

/** Fails as WebGPU does beyond `capacity`: with an invalid buffer, and an error in the innermost scope for memory. */
function shrink({ device }, capacity) {
  const scopes = [];
  const alive = new Set();
  const create = device.createBuffer.bind(device);
  const pop = device.popErrorScope.bind(device);
  spy(device, "pushErrorScope", (filter) => scopes.push({ filter }));
  device.popErrorScope = () => {
    const { error } = scopes.pop() ?? {};
    return pop().then((own) => error ?? own);
  };
  device.createBuffer = (descriptor) => {
    const buffer = create(descriptor);
    alive.add(buffer);
    spy(buffer, "destroy", () => alive.delete(buffer));
    if ([...alive].reduce((sum, { size }) => sum + size, 0) > capacity) {
      scopes.findLast(({ filter }) => filter === "out-of-memory").error = { message: "not enough memory left" };
      buffer.destroy();
    }
    return buffer;
  };
  return alive;
}

testOnWebGpu("a failed allocation is named as the cause, with the bytes held at that moment", async (backend) => {
  await backend.synchronize();
  shrink(backend, 8 * MIB);
  using _fits = mebibytes(backend, 5);
  using refused = mebibytes(backend, 4);
  using _later = mebibytes(backend, 2);
  await assert.rejects(double(backend, refused), fullAt(5));
  await assert.rejects(backend.synchronize(), fullAt(5));
});

testOnWebGpu("reopening frees every buffer, keeps the counters and ends the old tensors", async (backend) => {
  await assertWorks(backend);
  const alive = shrink(backend, 8 * MIB);
  const { device } = backend;
  const old = mebibytes(backend, 5);
  const refused = mebibytes(backend, 4);
  await assert.rejects(backend.download(old), fullAt(5));
  const before = backend.counters;
  await backend.reopen();
  assert.equal(alive.size, 0);
  assert.equal((await device.lost).reason, "destroyed");
  await assert.rejects(double(backend, old), /is disposed/);
  for (const tensor of [old, refused]) tensor[Symbol.dispose]();
  await assertWorks(backend);
  assert.equal(backend.counters.dispatches, before.dispatches + 1);
});

testOnWebGpu("work that failed only for the idle buffers succeeds after reopening", async (backend) => {
  const work = async () => {
    await backend.synchronize();
    shrink(backend, 8 * MIB);
    for (const size of [2, 3, 4, 5]) mebibytes(backend, size)[Symbol.dispose]();
    await backend.synchronize();
  };
  await assert.rejects(work(), fullAt(5));
  await backend.reopen();
  await work();
});

testOnWebGpu("`memoryBytes` frees the idle buffers first, and then fails like a full device", async () => {
  await using backend = await createWebGpuBackend({ memoryBytes: 8 * MIB });
  await backend.synchronize();
  shrink(backend, 8 * MIB);
  for (const size of [2, 3, 4, 5, 7]) mebibytes(backend, size)[Symbol.dispose]();
  using x = mebibytes(backend, 5);
  await backend.synchronize();
  await assert.rejects(double(backend, x), fullAt(5));
  await assert.rejects(backend.synchronize(), fullAt(5));
  await backend.reopen();
  await assertWorks(backend);
  assert.throws(() => mebibytes(backend, 9), fullAt(0));
  await assert.rejects(createWebGpuBackend({ memoryBytes: NaN }), /memoryBytes must be positive/);
});

testOnWebGpu("a device that is lost counts as full only if its use of memory has just grown", async (first) => {
  for (const grown of [true, false]) {
    const limits = limitsOf(first.device);
    const device = await openDevice(limits, "");
    const { promise, resolve } = Promise.withResolvers();
    Object.defineProperty(device, "lost", { value: promise });
    await using backend = new WebGpuBackend(device, limits, "");
    using _x = backend.upload(normals([50]));
    await backend.synchronize();
    using _more = grown ? mebibytes(backend, 3) : undefined;
    resolve({ reason: "unknown", message: "device was lost" });
    await assert.rejects(backend.synchronize(), grown ? fullAt(3) : failsWith(/^The GPU was lost/));
  }
});

testOnWebGpu("a lost device can be reopened, and a back end that cannot open one empties its own", async (backend) => {
  using _x = mebibytes(backend, 1);
  backend.device.destroy();
  await backend.reopen();
  await assertWorks(backend);

  const limits = limitsOf(backend.device);
  await using bare = new WebGpuBackend(await openDevice(limits, ""), limits, "", { memoryBytes: 2 * MIB });
  using _held = mebibytes(bare, 1);
  assert.throws(() => mebibytes(bare, 1), fullAt(1));
  await bare.reopen();
  using _again = mebibytes(bare, 1);
  await assertWorks(bare);
});
