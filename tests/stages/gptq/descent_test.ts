import assert from "node:assert/strict";
import { range, toF32, toF64 } from "../../../base/array.ts";
import { createCpuBackend } from "../../../kernels/cpu/backend.ts";
import { ggmlGrid, ggmlType } from "../../../models/grids/ggml.ts";
import { blockGptq } from "../../../stages/gptq/block_gptq.ts";
import { descend } from "../../../stages/gptq/descent.ts";
import { factorHessian } from "../../../stages/gptq/gptq.ts";
import { testOnBackends } from "../../support/backends.ts";
import { assertNear, entry, flip, gaussian, plus, product, tabulate } from "../../support/matrices.ts";

const OUTPUTS = 24;
const DAMPING = 0.3;

/** Rounds a random layer by GPTQ and then by each number of `sweeps`. It gives the damped Hessian and each result. */
async function roundings(backend, grid, inputs, sweepCounts) {
  const directions = gaussian(inputs, 48, 1);
  const shared = product(directions, flip(directions));
  const hessian = tabulate(inputs, inputs, (i, j) => entry(shared, i, j) / 48 + (i === j ? 1 + i % 3 : 0));
  const weight = toF64(toF32(gaussian(OUTPUTS, inputs, 3)));
  using weightTensor = backend.upload(toF32(weight));
  using hessianTensor = backend.upload(toF32(hessian));
  using factored = await factorHessian(backend, hessianTensor, DAMPING, { byBlocks: true, runLength: grid.runLength });
  const results = [];
  for (const sweeps of sweepCounts) {
    const descent = sweeps > 0 ? { ...factored, hessian: hessianTensor, sweeps } : undefined;
    const rounded = await descend(
      backend,
      weightTensor,
      await blockGptq(backend, weightTensor, grid, factored),
      descent,
    );
    using values = await grid.values(backend, rounded);
    results.push({ rounded, errors: plus(weight, toF64(await backend.download(values)), -1) });
  }
  const shift = DAMPING * range(inputs).reduce((sum, i) => sum + entry(hessian, i, i), 0) / inputs;
  return { weight, results, damped: tabulate(inputs, inputs, (i, j) => entry(hessian, i, j) + (i === j ? shift : 0)) };
}

const lossOf = (errors, hessian) => product(errors, hessian).data.reduce((sum, x, i) => sum + x * errors.data[i], 0);

testOnBackends("sweeps equal a plain search for the best code of one weight after another", async (backend) => {
  const inputs = 288;
  const { weight, damped, results: [first, swept] } = await roundings(backend, ggmlGrid("Q4_0"), inputs, [0, 2]);
  const expected = { ...first.errors, data: first.errors.data.slice() };
  for (const _ of range(2)) {
    for (const row of range(OUTPUTS)) {
      const errors = expected.data.subarray(row * inputs, (row + 1) * inputs);
      for (const j of range(inputs)) {
        const scale = entry(first.rounded.scales.scales, j >> 5, row);
        const others = range(inputs).reduce((sum, i) => i === j ? sum : sum + entry(damped, j, i) * errors[i], 0);
        const cost = (error) => entry(damped, j, j) * error ** 2 + 2 * others * error;
        const candidates = range(16).map((code) => entry(weight, row, j) - (code - 8) * scale);
        errors[j] = candidates.reduce((best, error) => cost(error) < cost(best) ? error : best);
      }
    }
  }
  assertNear(swept.errors, expected, 1e-5);
  assert(lossOf(swept.errors, damped) < 0.99 * lossOf(first.errors, damped));
}, { avoidRecompiles: true });

Deno.test("each sweep lowers GPTQ's objective, and leaves codes that the type can store", async () => {
  await using backend = createCpuBackend();
  for (const type of ["IQ4_XS", "Q5_K", "Q2_K", "IQ3_S", "IQ2_XXS"]) {
    const { results, damped } = await roundings(backend, ggmlGrid(type), 512, [0, 1, 2]);
    const [none, one, two] = results.map(({ errors }) => lossOf(errors, damped));
    assert(one < 0.995 * none && two < one, `${type}: ${[none, one, two]}`);
    ggmlType(type).codec.encode(results[2].rounded.codes, results[2].rounded.scales);
  }
});
