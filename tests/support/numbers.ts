import assert from "node:assert/strict";
import { sizeOf } from "../../base/array.ts";
import { Random } from "../../base/random.ts";

/** ‖actual − expected‖ / ‖expected‖. */
export function relativeError(actual, expected) {
  assert.equal(actual.length, expected.length);
  let [error, norm] = [0, 0];
  for (let i = 0; i < expected.length; i++) {
    error += (actual[i] - expected[i]) ** 2;
    norm += expected[i] ** 2;
  }
  return Math.sqrt(error / norm);
}

export function assertNear(actual, expected, tolerance, label = "") {
  const error = relativeError(actual, expected);
  assert(error <= tolerance, `${label} is off by ${error}, more than ${tolerance}`);
}

export function gaussian(label, ...shape) {
  return { data: new Random(0, label).normals(sizeOf(shape)), shape };
}
