import assert from "node:assert/strict";
import { once } from "node:events";
import { range } from "../../../base/array.ts";
import { reduce } from "../../../stages/reduce/reduction.ts";
import { R2_SCHEDULE, solveAdmm } from "../../../stages/solve/admm.ts";
import { SolverThreads } from "../../../stages/solve/solver_threads.ts";
import { gaussian } from "../../support/matrices.ts";
import { intercept } from "../../support/runs.ts";

/** It stops after a few iterations, but might take so many that a worker is worth starting. */
const SCHEDULE = { ...R2_SCHEDULE, minIterations: 5, maxIterations: 1e6, tolerance: Infinity };

async function problemOf(seed, width, selected) {
  const { basis, coordinates } = await reduce(gaussian(width, selected, seed));
  return { start: basis, coordinates, schedule: SCHEDULE };
}

/** Starts one worker, claims the first problem before it can, and waits for the worker's first `event`. */
async function started(problems, event) {
  let worker;
  using _ = intercept(Worker.prototype, "postMessage", (post) =>
    function (message) {
      worker = this;
      assert.equal(message.problems.length, 3);
      post.call(this, message);
    });
  const threads = new SolverThreads(problems, 2);
  assert.equal(threads.claim(problems[0]), undefined);
  await once(worker, event);
  return threads;
}

Deno.test("a worker solves small problems from the end, with the same bytes, and leaves large ones", async () => {
  const problems = await Array.fromAsync(range(3), (seed) => problemOf(seed, 16, 4));
  const large = await problemOf(3, 1024, 32);
  using threads = await started([...problems, large], "message");
  assert.equal(threads.claim(large), undefined);
  const { start, coordinates } = problems[2];
  assert.deepEqual(await threads.claim(problems[2]), await solveAdmm(start, coordinates, SCHEDULE));
});

Deno.test("the failure of a worker reaches whoever waits for its solution", async () => {
  const problem = await problemOf(0, 16, 4);
  const misshapen = { ...problem, start: gaussian(16, 3) };
  using threads = await started([problem, { ...problem }, misshapen], "error");
  await assert.rejects(threads.claim(misshapen), /thread of the solver failed.*Cannot multiply/);
});
