import assert from "node:assert/strict";
import { rowsOf, spans } from "../../../base/array.ts";
import { Random } from "../../../base/random.ts";
import { uploadAll } from "../../../kernels/transfer.ts";
import { randomHadamard } from "../../../models/rotations/rotation.ts";
import { rotationTransform } from "../../../models/transforms/rotation_transform.ts";
import { DeviceSearch } from "../../../stages/capture/device_search.ts";
import { HostSearch } from "../../../stages/capture/host_search.ts";
import { measureRows } from "../../../stages/capture/search.ts";
import { testOnBackends } from "../../support/backends.ts";
import { assertNear, gaussian } from "../../support/numbers.ts";

const COUNT = 500;
const WIDTH = 12;
const ROWS = gaussian("activations", COUNT, WIDTH);
// Ids beyond 2²⁴, which one f32 cannot hold.
const FIRST_ID = 2 ** 26 + 1;

/** Searches the rows in pieces, and goes on from a stored state after the ninth, as after an interruption. */
async function searched(backend, Kind, size) {
  using initial = uploadAll(backend, { ...rotationTransform(randomHadamard(WIDTH, new Random(0))) });
  const random = new Random(0, "draws");
  const directions = gaussian("directions", 70, WIDTH);
  let state;
  // Several pieces wait for one update, until a piece comes that needs more room.
  const firstPieces = [...spans(80, 10), [80, 260]];
  for (const pieces of [firstPieces, spans(COUNT, 130).slice(2), []]) {
    using search = new Kind(backend, directions, size, state);
    for (const [start, end] of pieces) {
      using rows = backend.upload(rowsOf(ROWS, start, end));
      using found = await backend.run((graph) => ({ measures: measureRows(graph, rows, initial) }));
      await search.observe(rows, found.measures, random, FIRST_ID + 2 * start);
    }
    const summary = await search.summary();
    state = await search.state();
    assert.deepEqual(summary, state.summary);
  }
  return state;
}

testOnBackends("the device's search finds what the host's does, also with more slots than rows", async (backend) => {
  for (const size of [9, 600]) {
    const actual = await searched(backend, DeviceSearch, size);
    const expected = await searched(backend, HostSearch, size);
    assertNear(actual.arrays["probe.scores"].data, expected.arrays["probe.scores"].data, 1e-6);
    assert.deepEqual({ ...actual.arrays, "probe.scores": null }, { ...expected.arrays, "probe.scores": null });
    assert.deepEqual({ ...actual.summary, scoredPairs: null }, { ...expected.summary, scoredPairs: null });
  }
}, { lowLimits: true, avoidRecompiles: true });
