import assert from "node:assert/strict";
import { E2M1, E4M3, listLevels } from "../../kernels/levels.ts";
import { testOnBackends } from "../support/backends.ts";
import { checkCall, normals } from "./conformance_support.ts";

const TABLE = { table: [-127, -104, -83, -65, -49, -35, -22, -10, 1, 13, 25, 38, 53, 69, 89, 113] };
/** Each with a scale that clips a few normal numbers. */
const KINDS = [[{ low: 0, high: 15 }, 0.25], [{ low: -4, high: 3 }, 0.6], [TABLE, 0.02], [E2M1, 0.4], [E4M3, 0.005]];

Deno.test("the float types have the levels of their standards", () => {
  assert.deepEqual(listLevels(E2M1).slice(7), [0, 0.5, 1, 1.5, 2, 3, 4, 6]);
  const levels = listLevels(E4M3);
  assert.deepEqual([levels.length, levels[127], ...levels.slice(-3)], [253, 2 ** -9, 384, 416, 448]);
});

testOnBackends("roundColumns finds the nearest of any levels, under scales of either sign or 0", async (backend) => {
  for (const [levels, scale] of KINDS) {
    const shape = [37, 45];
    const inputs = [
      normals(shape),
      normals([37, 37], 1, (x) => 0.03 * x),
      normals(shape, 2, (x, i) => i % 50 ? scale * (Math.sign(x) + 0.1 * x) : 0),
      normals(shape, 3, (x) => levels.low === 0 ? 2 + 0.1 * x : 0),
    ];
    await checkCall(
      backend,
      inputs,
      (device, [x, feedback, scales, offsets]) =>
        device.roundColumns({ targets: x, weights: x, feedback, scales, offsets, levels }),
      2e-4,
    );
  }
});

testOnBackends("fitLevels takes each group's best trial, and refines it by least squares", async (backend) => {
  for (const [levels, scale] of KINDS) {
    for (const [refine, size] of [[true, 48], [false, 16]]) {
      const shape = [45 * 96 / size, 8];
      const inputs = [
        normals([45, 96], 0, (x, i) => i < 96 ? 0 : x),
        normals([96], 1, Math.exp),
        normals(shape, 2, (x, i) => i < 8 * 96 / size ? 0 : scale * Math.exp(0.2 * x)),
        normals(shape, 3, (x, i) => i < 8 * 96 / size ? 0 : 2 + 0.01 * x),
      ];
      await checkCall(
        backend,
        inputs,
        (device, [weight, importance, scales, offsets]) =>
          device.fitLevels({ weight, importance, scales, ...(levels.low === 0 && { offsets }), levels, refine }),
        2e-4,
      );
    }
  }
}, { lowLimits: true });
