import assert from "node:assert/strict";
import { range, rowsOf, spans } from "../../../base/array.ts";
import { Random } from "../../../base/random.ts";
import { createCpuBackend } from "../../../kernels/cpu/backend.ts";
import { uploadAll } from "../../../kernels/transfer.ts";
import { randomHadamard } from "../../../models/rotations/rotation.ts";
import { rotationTransform } from "../../../models/transforms/rotation_transform.ts";
import { DeviceSearch, uploadDirections } from "../../../stages/capture/device_search.ts";
import { HostSearch } from "../../../stages/capture/host_search.ts";
import { measureTensor } from "../../../stages/capture/search.ts";
import { assertClose } from "../../kernels/conformance_support.ts";
import { testOnWebGpu } from "../../support/backends.ts";
import { assertNear, gaussian } from "../../support/numbers.ts";

const COUNT = 500;
const WIDTH = 12;
const ROWS = gaussian("activations", COUNT, WIDTH);
// Ids beyond 2²⁴, which one f32 cannot hold.
const FIRST_ID = 2 ** 26 + 1;

/**
 * Searches the rows in batches of two windows each, and goes on from a stored state twice, as after an interruption.
 * The host's search takes one window at a time.
 */
async function searched(backend, onDevice, size) {
  using initial = uploadAll(backend, { ...rotationTransform(randomHadamard(WIDTH, new Random(0))) });
  const directions = gaussian("directions", 70, WIDTH);
  using uploaded = uploadDirections(backend, directions);
  let state;
  for (const batches of [[...spans(80, 10), [80, 260]], spans(COUNT, 130).slice(2), []]) {
    using search = onDevice
      ? new DeviceSearch(backend, uploaded, size, state)
      : new HostSearch(backend, directions, size, state);
    for (const [start, end] of batches) {
      const middle = (start + end) / 2;
      const windows = [start, middle].map((row) => ({ firstId: FIRST_ID + 2 * row, random: new Random(row) }));
      const calls = onDevice ? [[start, end, windows]] : [[start, middle, [windows[0]]], [middle, end, [windows[1]]]];
      for (const [start, end, windows] of calls) {
        using rows = backend.upload(rowsOf(ROWS, start, end));
        using measures = await measureTensor(backend, rows, initial);
        await search.observe(rows, measures, windows);
      }
    }
    const summary = await search.summary();
    state = await search.state();
    assert.deepEqual(summary, state.summary);
  }
  return state;
}

testOnWebGpu("the device's search finds what the host's does, also with more slots than rows", async (backend) => {
  for (const size of [9, 600]) {
    const actual = await searched(backend, true, size);
    const expected = await searched(backend, false, size);
    assertNear(actual.arrays["probe.scores"].data, expected.arrays["probe.scores"].data, 1e-6);
    assert.deepEqual({ ...actual.arrays, "probe.scores": null }, { ...expected.arrays, "probe.scores": null });
    assert.deepEqual({ ...actual.summary, scoredPairs: null }, { ...expected.summary, scoredPairs: null });
  }
}, { lowLimits: true, avoidRecompiles: true });

testOnWebGpu("a shortlist keeps the earliest of rows with equal scores, also in a long batch", async (backend) => {
  const size = 300;
  const count = 30_000;
  const rows = { data: new Float32Array(count).map((_, row) => row % 199), shape: [count, 1] };
  using directions = uploadDirections(backend, gaussian("directions", 1, 1));
  using search = new DeviceSearch(backend, directions, size);
  using x = backend.upload(rows);
  using measures = await measureTensor(backend, x, {});
  for (const firstId of [0, count]) await search.observe(x, measures, [{ firstId, random: new Random(0) }]);
  const expected = range(2 * count).sort((a, b) => rows.data[b % count] - rows.data[a % count]).slice(0, size);
  assert.deepEqual([...(await search.state()).arrays["linf.ids"].data], expected);
}, { avoidRecompiles: true });

testOnWebGpu("one kernel gives the measures that a graph gives on the CPU", async (backend) => {
  await using cpu = createCpuBackend();
  // The widths have no core, a core of 12 and one of 20, and one is too wide for the kernel.
  for (const [count, width] of [[70, 128], [301, 12], [3, 5120], [2, 2 ** 15]]) {
    const rows = gaussian("rows", count, width);
    for (const rotation of [{}, rotationTransform(randomHadamard(width, new Random(0)))]) {
      const [actual, expected] = await Array.fromAsync([backend, cpu], async (device) => {
        using initial = uploadAll(device, { ...rotation });
        using x = device.upload(rows);
        using measures = await measureTensor(device, x, initial);
        return await device.download(measures);
      });
      assertClose(actual, expected, `[${count}, ${width}]`);
    }
  }
}, { avoidRecompiles: true });
