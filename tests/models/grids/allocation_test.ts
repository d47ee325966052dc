import assert from "node:assert/strict";
import { allocateTypes, typeOf } from "../../../models/grids/allocation.ts";

const choicesOf = (...tensors) =>
  Object.entries({ small: 10, medium: 20, large: 40 }).map(([type, bytes]) => ({ tensors, type, bytes }));
const CANDIDATES = [choicesOf("a"), choicesOf("b", "c")];
const LOSSES = {
  a: { small: 9, medium: 4, large: 0 },
  b: { small: 4, medium: 1, large: 0 },
  c: { small: 4, medium: 1, large: 0 },
};

Deno.test("each further byte goes where it saves the most, and fused tensors add their losses", () => {
  const typesWithin = (budget) => allocateTypes(CANDIDATES, LOSSES, budget).map(({ type }) => type).join(" ");
  assert.deepEqual([20, 29, 30, 40, 60, 1000].map(typesWithin), [
    "small small",
    "small small",
    "small medium",
    "medium medium",
    "large medium",
    "large large",
  ]);
});

Deno.test("a missing loss is an error, also for a type that would not fit, and so is too small a budget", () => {
  const { c: _, ...withoutTensor } = LOSSES;
  assert.throws(() => allocateTypes(CANDIDATES, withoutTensor, 100), { name: "RunError", message: /for c as small/ });
  const withoutType = { ...LOSSES, a: { small: 9, medium: 4 } };
  assert.throws(() => allocateTypes(CANDIDATES, withoutType, 20), { name: "RunError", message: /for a as large/ });
  assert.throws(() => allocateTypes(CANDIDATES, LOSSES, 19), /smallest types take 1 more/);
});

Deno.test("all experts of a block have the type of their stack", () => {
  const types = { "blocks.1.expert.expertUp.weight": "Q4_K" };
  assert.equal(typeOf(types, "blocks.1.expert.17.expertUp.weight"), "Q4_K");
  assert.equal(typeOf(types, "blocks.1.router.weight"), undefined);
});
