import assert from "node:assert/strict";
import type { Matrix } from "../../../base/array.ts";
import { Random } from "../../../base/random.ts";
import { claimThreads } from "../../../kernels/cpu/threads.ts";
import { polar, qr, zeros } from "../../../kernels/linalg/mod.ts";
import { denseRotation, randomHadamard, rotateColumns } from "../../../models/rotations/rotation.ts";
import { complete } from "../../../models/rotations/completion.ts";
import { reduce } from "../../../stages/reduce/reduction.ts";
import { balancePenalty, initialPenalty, R1_SCHEDULE, R2_SCHEDULE, solveAdmm } from "../../../stages/solve/admm.ts";
import { AdmmState } from "../../../stages/solve/admm_state.ts";
import { rangeCheck } from "../../../stages/solve/range_check.ts";
import {
  assertNear,
  assertOrthonormal,
  entry,
  flip,
  gaussian,
  illConditioned,
  norm,
  plus,
  product,
  tabulate,
} from "../../support/matrices.ts";

const times = (a: Matrix, factor: number) => ({ ...a, data: a.data.map((x) => factor * x) });
const centre = (a: Matrix) => product(tabulate(a.shape[0], a.shape[0], (i, j) => +(i === j) - 1 / a.shape[0]), a);
const loss = (a: Matrix) => centre(a).data.reduce((sum, x) => sum + x ** 4, 0);

function prox(a: number, penalty: number) {
  const k = Math.sqrt(penalty / 12);
  return 2 * k * Math.sinh(Math.asinh(1.5 * a / k) / 3);
}

/** One sweep as the paper writes it, with dense matrices. */
async function sweep({ v, w, z, lambda, gamma }: Record<string, Matrix>, s: Matrix, penalty: number) {
  const nextZ = { ...z, data: plus(centre(w), gamma).data.map((a) => prox(a, penalty)) };
  const sum = plus(plus(product(v, s), lambda), centre(plus(nextZ, gamma, -1)));
  const nextW = plus(sum, centre(sum), -0.5);
  const nextV = await polar(product(plus(nextW, lambda, -1), flip(s)));
  const gaps = [plus(product(nextV, s), nextW, -1), plus(centre(nextW), nextZ, -1)];
  return {
    next: { v: nextV, w: nextW, z: nextZ, lambda: plus(lambda, gaps[0]), gamma: plus(gamma, gaps[1]) },
    primal: Math.max(...gaps.map(norm)),
    changes: [norm(plus(nextZ, z, -1)), norm(plus(nextW, w, -1))],
  };
}

async function problem(selected: Matrix) {
  const reduction = await reduce(selected);
  const initial = randomHadamard(selected.shape[0], new Random(0));
  return { ...reduction, initial, start: await rotateColumns(initial, reduction.basis) };
}

Deno.test("each ADMM step matches its definition", async () => {
  for (const [d, r, count] of [[16, 4, 4], [13, 3, 5], [6, 6, 9]]) {
    const [v, s] = [qr(gaussian(d, r)).q, gaussian(r, count)];
    using state = await AdmmState.at(v, s);
    const [w, z, lambda, gamma] = [state.rotated, state.centred, state.rotatedDual, state.centredDual].map((x, i) => {
      x.data.set(gaussian(count, d, i).data);
      return flip(x);
    });
    const { next, primal, changes } = await sweep({ v, w, z, lambda, gamma }, s, 0.7);
    const { centredChange, rotatedChange } = state.updateCopies(0.7);
    assertNear(centredChange, changes[0]);
    assertNear(flip(state.centred), next.z);
    assertNear(rotatedChange, changes[1]);
    assertNear(flip(state.rotated), next.w);
    const { coefficients, rows } = await state.updateFrame();
    assertNear(flip(product(coefficients, rows)), next.v);
    const { primalResidual, objective } = state.updateDuals();
    assertNear(primalResidual, primal);
    assertNear(flip(state.rotatedDual), next.lambda);
    assertNear(flip(state.centredDual), next.gamma);
    assertNear(objective, loss(product(next.v, s)));
  }
});

Deno.test("the prox equals the closed form to rounding over 60 orders of magnitude", async () => {
  const inputs = tabulate(1, 6001, (_, i) => (i === 0 ? 0 : (-1) ** i * 10 ** (i / 100 - 30)));
  using state = await AdmmState.at(zeros(6001, 1), zeros(1, 1));
  state.centredDual.data.set(inputs.data);
  for (const penalty of [1e-8, 10, 1e9]) {
    state.rotated.data.fill(0);
    state.updateCopies(penalty);
    inputs.data.forEach((a, i) => {
      const z = state.centred.data[i];
      assert(Math.abs(z - prox(a, penalty)) <= 2e-14 * Math.abs(z), `prox(${a}) = ${z}`);
      assert(Math.abs(4 * z ** 3 + penalty * (z - a)) <= 2e-15 * Math.abs(penalty * a), `prox(${a}) = ${z}`);
    });
  }
});

Deno.test("the rows of a large problem get the same bytes on any number of threads", async () => {
  const [start, coordinates] = [qr(gaussian(2 ** 15, 1)).q, gaussian(1, 6)];
  const [alone, shared] = await Array.fromAsync([1, 3], async (threads) => {
    using _ = claimThreads(threads);
    using state = await AdmmState.at(start, coordinates);
    // A worker takes some time to start, and this many updates last longer.
    const norms = Array.from({ length: 100 }, () => [state.updateCopies(0.01), state.updateDuals()]);
    return { norms, rotated: state.rotated.data.slice() };
  });
  assert.deepEqual(shared, alone);
});

Deno.test("the solver follows the paper's iteration through changes of the penalty", async () => {
  const { start, coordinates } = await problem(times(gaussian(12, 3), 5));
  const { trace } = await solveAdmm(start, coordinates, { ...R1_SCHEDULE, maxIterations: 45 });
  const w = product(start, coordinates);
  let variables = { v: start, w, z: centre(w), lambda: times(w, 0), gamma: times(w, 0) };
  let penalty = 10 * norm(centre(w)) ** 2 / 36;
  for (let iteration = 1; iteration <= 45; iteration++) {
    const { next, primal, changes } = await sweep(variables, coordinates, penalty);
    const row = [loss(product(next.v, coordinates)), primal, penalty * Math.max(...changes), penalty];
    row.forEach((value, j) => assertNear(entry(trace, iteration, j), value, 1e-9));
    // At this scale the dual residual dominates, so each adjustment lowers ρ.
    const ratio = iteration % 20 === 0 ? 1.25 : 1;
    variables = { ...next, lambda: times(next.lambda, ratio), gamma: times(next.gamma, ratio) };
    penalty /= ratio;
  }
});

Deno.test("the first penalty is ten times the mean squared centred entry, and never zero", async () => {
  const selected = plus(gaussian(12, 5), tabulate(12, 5, (_, j) => j));
  assertNear(await initialPenalty(selected), 10 * norm(centre(selected)) ** 2 / 60);
  assert.equal(await initialPenalty(tabulate(12, 5, () => 1)), 1e-8);
});

Deno.test("the penalty balances the residuals within its bounds", () => {
  assert.deepEqual([[11, 1], [1, 11], [10, 1], [1, 10]].map(([p, d]) => balancePenalty(5, p, d, 1)), [6.25, 4, 5, 5]);
  assert.equal(balancePenalty(9, 11, 1, 1), 10);
  assert.equal(balancePenalty(9e-4, 11, 1, 1e-6), 1e-3);
  assert.equal(balancePenalty(1e-8, 1, 11, 1), 1e-8);
});

Deno.test("R1 stops between 300 and 1000 iterations, and R2 runs 300 at a fixed penalty", async () => {
  const run = async (scale: number, schedule = R1_SCHEDULE) => {
    const { start, coordinates } = await problem(times(gaussian(16, 5), scale));
    let calls = 0;
    const { trace } = await solveAdmm(start, coordinates, schedule, () => calls++);
    assert.equal(trace.shape[0], calls + 1);
    return { calls, penalties: new Set(trace.data.filter((_, i) => i % 4 === 3)) };
  };
  assert.equal((await run(1e-6)).calls, 300);
  assert.equal((await run(1e4)).calls, 1000);
  assert.deepEqual(await run(1e-6, R2_SCHEDULE), { calls: 300, penalties: new Set([10]) });
});

Deno.test("Theorem 2: the best iterate lifts to a rotation with the same objective", async () => {
  const repeated = product(gaussian(20, 3), tabulate(3, 7, (i, j) => +(i === j % 4)));
  for (const selected of [times(illConditioned(192, 80, 3e5), 1e4), gaussian(8, 13), gaussian(9, 9), repeated]) {
    const { start, basis, coordinates, initial } = await problem(selected);
    const solve = () => solveAdmm(start, coordinates, { ...R1_SCHEDULE, maxIterations: 100 });
    const { frame, trace, best } = await solve();
    const objectives = trace.data.filter((_, i) => i % 4 === 0);
    assertOrthonormal(frame, 1e-10);
    assert.equal(objectives[best], Math.min(...objectives));
    assert(objectives[best] < 0.8 * objectives[0]);
    assertNear(objectives[0], loss(product(await denseRotation(initial), selected)));
    const rotation = await denseRotation(await complete(initial, basis, frame));
    assertNear(loss(product(rotation, selected)), objectives[best], 1e-9);
    assert.deepEqual((await solve()).frame, frame);
  }
});

Deno.test("activations that are all zero leave R0", async () => {
  const { start, basis, coordinates, initial, rank } = await problem(zeros(12, 3));
  const { frame, trace } = await solveAdmm(start, coordinates, R1_SCHEDULE);
  assert.deepEqual([rank, frame.shape, trace.shape], [0, [12, 0], [1, 4]]);
  assert.deepEqual(await complete(initial, basis, frame), initial);
});

/** The solver keeps a later iterate only if its check is lower than the kept one's by this share. */
const MARGIN = 0.005;

Deno.test("a check chooses exactly the last iterate that beat the kept one by the margin", async () => {
  let lowestKept = 0;
  for (let seed = 0; seed < 4; seed++) {
    const { start, basis, coordinates, initial } = await problem(times(gaussian(16, 5, seed), 1e4));
    const sample = gaussian(40, 16, seed);
    const check = rangeCheck(initial, basis, sample);
    const { frame, checks, best, trace } = await solveAdmm(start, coordinates, R1_SCHEDULE, undefined, check);
    const rotated = product(sample, flip(await denseRotation(await complete(initial, basis, frame))));
    const ranges = Array.from({ length: 40 }, (_, row) => rotated.data.subarray(16 * row, 16 * row + 16))
      .map((row) => (Math.max(0, ...row) - Math.min(0, ...row)) ** 2);

    const iterations = checks.data.filter((_, i) => i % 2 === 0);
    const values = checks.data.filter((_, i) => i % 2 === 1);
    let kept = 0;
    for (const [i, value] of values.entries()) {
      if (value < (1 - MARGIN) * values[kept]) kept = i;
    }
    assert.equal(best, iterations[kept]);
    assertNear(ranges.reduce((a, b) => a + b) / 40, values[kept]);
    assert((1 - MARGIN) * values[kept] <= Math.min(...values));
    assert(trace.shape[0] > Math.max(120, 2 * best) || trace.shape[0] === 1001);
    if (best > 0 && values[kept] === Math.min(...values)) lowestKept++;
  }
  assert(lowestKept > 0, "For no seed was the lowest check kept, after the start.");
});

Deno.test("a check that rises or barely falls keeps the start, and ends the search", async () => {
  const { start, coordinates } = await problem(times(gaussian(16, 5), 1e4));
  let calls = 0;
  const rising = await solveAdmm(start, coordinates, R1_SCHEDULE, undefined, () => Promise.resolve(calls++));
  assert.deepEqual([rising.best, rising.frame, rising.trace.shape[0] - 1], [0, start, 132]);
  const creeping = () => Promise.resolve(1 - 1e-5 * calls++);
  assert.equal((await solveAdmm(start, coordinates, R1_SCHEDULE, undefined, creeping)).best, 0);
});

Deno.test("without centring, ADMM lowers the plain fourth powers to near those of flat vectors", async () => {
  const selected = gaussian(64, 3);
  const { start, coordinates } = await problem(selected);
  const fourthPowers = (a: Matrix) => a.data.reduce((sum, x) => sum + x ** 4, 0);
  // A column of length r has the least sum, r⁴ / 64, if all its entries have the same magnitude.
  const squaredLengths = [0, 1, 2].map((j) => entry(product(flip(selected), selected), j, j));
  const least = squaredLengths.reduce((sum, squared) => sum + squared ** 2 / 64, 0);
  const { frame, trace, best } = await solveAdmm(start, coordinates, { ...R1_SCHEDULE, centred: false });
  const reached = fourthPowers(product(frame, coordinates));
  assertNear(entry(trace, best, 0), reached);
  assert(reached < 1.15 * least && fourthPowers(product(start, coordinates)) > 2 * least, `${reached} and ${least}`);
});

Deno.test("the check of a symmetric quantizer takes each group's peak, where an asymmetric one takes the range", async () => {
  const { initial, basis, start } = await problem(gaussian(4, 1));
  const sample = product({ data: Float64Array.of(3, 1, 1, -2), shape: [1, 4] }, await denseRotation(initial));
  const checkWith = (quantizer) => rangeCheck(initial, basis, sample, quantizer)(start);
  assertNear(await checkWith({}), 5 ** 2);
  assertNear(await checkWith({ symmetric: true }), 6 ** 2);
  assertNear(await checkWith({ symmetric: true, groupSize: 2 }), (6 ** 2 + 4 ** 2) / 2);
});
