import assert from "node:assert/strict";
import { range, spans, toF32, toF64 } from "../../../base/array.ts";
import { multiply } from "../../../kernels/linalg/mod.ts";
import { uploadVector } from "../../../kernels/matrices.ts";
import { Factor, LowerPanels } from "../../../stages/gptq/triangular.ts";
import { testOnBackends } from "../../support/backends.ts";
import { assertNear, gaussian } from "../../support/numbers.ts";

const SIZE = 300;
/** One tile has the largest order that a device factors, and under low limits only the other fits a binding. */
const PANELS = [[0, 256], [256, SIZE]];

async function hessianOf(tokens) {
  const x = toF64(gaussian("x", tokens, SIZE));
  return toF32(await multiply(x, x, { transposeA: true }));
}

async function factorOf(backend, hessian, runs = PANELS) {
  using matrix = backend.upload(hessian);
  using order = uploadVector(backend, range(SIZE));
  const panels = await LowerPanels.gather(backend, matrix, order, runs);
  return await Factor.of(backend, panels, 1e-5 * SIZE);
}

testOnBackends("the factor solves with its Hessian, and a singular Hessian has none", async (backend) => {
  const hessian = await hessianOf(2 * SIZE);
  const solution = gaussian("solution", SIZE, 3);
  // A GPU updates the 19 narrow panels in three groups.
  for (const runs of [PANELS, spans(SIZE, 16)]) {
    using factor = await factorOf(backend, hessian, runs);
    using rightSide = backend.upload(toF32(await multiply(toF64(hessian), toF64(solution))));
    await factor.solve(rightSide);
    assertNear((await backend.download(rightSide)).data, solution.data, 2e-5);
  }

  for (const tokens of [20, SIZE - 20]) assert.equal(await factorOf(backend, await hessianOf(tokens)), undefined);
}, { lowLimits: true, avoidRecompiles: true });
