import assert from "node:assert/strict";
import { compute } from "../../kernels/transfer.ts";
import { slotsByExpert } from "../../models/expert_schedule.ts";
import { route } from "../../models/routing.ts";
import { testOnBackends } from "../support/backends.ts";
import { assertNear } from "../support/numbers.ts";

const logit = (score) => Math.log(score / (1 - score));

function routed(backend, rule, logits, selectionBias?) {
  const matrix = (values) => ({ data: Float32Array.from(values), shape: [values.length / rule.count, rule.count] });
  return compute(backend, (graph, put) => ({
    ...route(graph, rule, { logits: put(matrix(logits)), selectionBias: selectionBias && put(matrix(selectionBias)) }),
  }));
}

testOnBackends("a bias and the groups decide which experts are chosen, and no routing weight", async (backend) => {
  const rule = { count: 6, active: 2, scoring: "sigmoid", groups: { count: 2, active: 1 }, normalized: true, scale: 3 };
  // The first group has the best expert, and the second the best two. The bias puts its last expert before the others.
  const scores = [0.9, 0.1, 0.2, 0.5, 0.6, 0.3];
  const { chosen, shares } = await routed(backend, rule, scores.map(logit), [0, 0, 0, 0, 0, 0.4]);
  assert.deepEqual([...chosen.data], [5, 4]);
  assertNear(shares.data, [1, 2], 1e-5);
});

testOnBackends("equal logits choose the earlier experts, and NaN gives NaN weights", async (backend) => {
  const rule = { count: 4, active: 2, normalized: false };
  const { chosen, shares } = await routed(backend, rule, [7, 7, 7, 7, 1, NaN, 2, 0]);
  assert.deepEqual([...chosen.data.subarray(0, 2)], [0, 1]);
  assertNear(shares.data.subarray(0, 2), [0.25, 0.25], 1e-6);
  assert(shares.data.subarray(2).every(Number.isNaN));
});

Deno.test("a token whose choices are no distinct experts gets the first ones", () => {
  const chosen = { data: Float32Array.of(2, 1, 2, 2, NaN, 7), shape: [3, 2] };
  assert.deepEqual(slotsByExpert(chosen, 3), [[1, 2], [3, 4, 5], [0]]);
});
