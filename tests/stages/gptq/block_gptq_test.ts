import assert from "node:assert/strict";
import { range, toF32, toF64 } from "../../../base/array.ts";
import { createCpuBackend } from "../../../kernels/cpu/backend.ts";
import { choleskyWithInverse } from "../../../kernels/linalg/factorizations.ts";
import { forEachInTurns } from "../../../kernels/turns.ts";
import { ggmlGrid, ggmlType } from "../../../models/grids/ggml.ts";
import { blockGptq } from "../../../stages/gptq/block_gptq.ts";
import { factorHessian, gptq } from "../../../stages/gptq/gptq.ts";
import { testOnBackends, testOnWebGpu } from "../../support/backends.ts";
import { assertNear, entry, flip, gaussian, plus, product, tabulate } from "../../support/matrices.ts";

const OUTPUTS = 24;
const DAMPING = 0.1;

/** A weight, and the Hessian of inputs that share `rank` strong directions. Their sizes vary by `spread`. */
function layer(inputs, rank, spread = 1 / 4) {
  const directions = gaussian(inputs, rank, 1);
  const shared = product(directions, flip(directions));
  const sizes = gaussian(1, inputs, 2).data.map((value) => Math.exp(spread * value));
  const hessian = tabulate(inputs, inputs, (i, j) => (entry(shared, i, j) / rank + +(i === j)) * sizes[i] * sizes[j]);
  return { weight: toF64(toF32(gaussian(OUTPUTS, inputs, 3))), hessian };
}

async function errorsOf(backend, { weight, hessian }, grid, round, options) {
  using tensor = backend.upload(toF32(weight));
  using uploaded = backend.upload(toF32(hessian));
  using factored = await factorHessian(backend, uploaded, DAMPING, options);
  const rounded = await round(backend, tensor, grid, factored);
  using values = await grid.values(backend, rounded);
  return plus(weight, toF64(await backend.download(values)), -1);
}

const lossOf = (errors, hessian) => product(errors, hessian).data.reduce((sum, x, i) => sum + x * errors.data[i], 0);
const part = (a, [top, bottom], [left, right]) =>
  tabulate(bottom - top, right - left, (i, j) => entry(a, top + i, left + j));

testOnBackends("a block's scales are fitted to the values that best cancel the earlier errors", async (backend) => {
  const inputs = 544;
  const given = layer(inputs, 6);
  const plainGrid = ggmlGrid("Q5_1");
  const fitted = [];
  const grid = {
    async fitBlock(backend, rows, options) {
      fitted.push(toF64(await backend.download(rows)));
      return await plainGrid.fitBlock(backend, rows, options);
    },
    values: (...args) => plainGrid.values(...args),
  };
  const errors = await errorsOf(backend, given, grid, blockGptq, { byBlocks: true });

  assert.deepEqual(fitted.map(({ shape }) => shape[1]), [256, 256, 32]);
  const shift = DAMPING * range(inputs).reduce((sum, i) => sum + entry(given.hessian, i, i), 0) / inputs;
  const damped = tabulate(inputs, inputs, (i, j) => entry(given.hessian, i, j) + (i === j ? shift : 0));
  for (const [block, start] of [[1, 256], [2, 512]]) {
    const [earlier, later, rows] = [[0, start], [start, inputs], [0, OUTPUTS]];
    const { inverse } = choleskyWithInverse(part(damped, later, later));
    const best = product(part(errors, rows, earlier), part(damped, earlier, later), flip(inverse), inverse);
    const width = fitted[block].shape[1];
    const moved = plus(fitted[block], part(given.weight, rows, [start, start + width]), -1);
    assertNear(moved, part(best, rows, [0, width]), 1e-3);
  }
}, { avoidRecompiles: true });

testOnWebGpu("weights that take turns share their searches, and are rounded as they are alone", async (backend) => {
  // The last block of the third weight is too narrow to be joined, and the last two weights have another grid.
  const cases = [[512, "Q5_1"], [256, "Q5_1"], [288, "Q5_1"], [256, "Q4_K"], [256, "Q4_K"]];
  const grids = { Q5_1: ggmlGrid("Q5_1"), Q4_K: ggmlGrid("Q4_K") };
  const layers = cases.map(([inputs], i) => layer(inputs, 2 + i, 1 / (2 + i)));
  const roundAll = async (atOnce) => {
    const errors = [];
    const before = backend.counters.dispatches;
    await forEachInTurns(backend, range(cases.length), atOnce, async (i) => {
      errors[i] = await errorsOf(backend, layers[i], grids[cases[i][1]], blockGptq, { byBlocks: true });
    });
    return { errors, launches: backend.counters.dispatches - before };
  };
  const [alone, together] = [await roundAll(1), await roundAll(cases.length)];
  assert.deepEqual(together.errors, alone.errors);
  assert.ok(together.launches < alone.launches);
}, { avoidRecompiles: true });

Deno.test("choosing the scales block by block loses less than choosing them all first", async () => {
  await using backend = createCpuBackend();
  // As after the balance, the inputs are equally large, so sorting all of them gains nothing.
  const given = layer(1024, 256, 0);
  for (const type of ["IQ4_XS", "Q5_K"]) {
    const first = lossOf(await errorsOf(backend, given, ggmlGrid(type), gptq), given.hessian);
    const byBlocks = await errorsOf(backend, given, ggmlGrid(type), blockGptq, { byBlocks: true });
    const share = lossOf(byBlocks, given.hessian) / first;
    assert(share < 0.98, `${type}: ${share}`);
  }
});

Deno.test("an input that only the backward pass knows to be important is rounded first and almost exactly", async () => {
  await using backend = createCpuBackend();
  const given = layer(512, 128);
  const importance = range(512).map((input) => input === 400 ? 1000 : 1);
  const round = (backend, weight, grid, factored) => blockGptq(backend, weight, grid, { ...factored, importance });
  const errorAtInput = async (options) => {
    const errors = await errorsOf(backend, given, ggmlGrid("Q4_K"), round, { byBlocks: true, ...options });
    return range(OUTPUTS).reduce((sum, row) => sum + entry(errors, row, 400) ** 2, 0);
  };
  const share = await errorAtInput({ importance }) / await errorAtInput({});
  assert(share < 0.5, `${share}`);
});

testOnBackends("GPTQ keeps a codebook's runs together, and its feedback lowers their loss", async (backend) => {
  const given = layer(512, 16);
  const nearest = async (backend, weight, grid, search) =>
    await grid.round(backend, weight, await grid.fit(backend, weight, search), search);
  const grid = ggmlGrid("IQ2_XXS");
  const plain = lossOf(await errorsOf(backend, given, grid, nearest), given.hessian);
  for (const round of [gptq, blockGptq]) {
    const encodable = async (...args) => {
      const rounded = await round(...args);
      // The codec refuses codes that spell no codeword.
      ggmlType("IQ2_XXS").codec.encode(rounded.codes, rounded.scales);
      return rounded;
    };
    const errors = await errorsOf(backend, given, grid, encodable, { runLength: 8, byBlocks: round === blockGptq });
    const share = lossOf(errors, given.hessian) / plain;
    assert(share < 0.7, `${round.name}: ${share}`);
  }
}, { avoidRecompiles: true });
