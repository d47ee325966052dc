import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { readSafetensors } from "../../formats/safetensors.ts";
import { gaussian } from "./numbers.ts";

/** What tests/oracle/gradients.py recorded from PyTorch. */
export function recordedGradients(name) {
  return readSafetensors(fileURLToPath(new URL(`../fixtures/gradients/${name}.safetensors`, import.meta.url)));
}

export const dot = (a, b) => a.data.reduce((sum, value, i) => sum + value * b.data[i], 0);

/**
 * Compares `gradient` with central differences of `loss` at `point`: along itself, which checks its length, and along a
 * random direction. The tolerance is a share of the gradient's length.
 */
export async function assertSlopes(loss, point, gradient, label, { step = 1e-2, tolerance = 5e-3 } = {}) {
  assert.deepEqual(gradient.shape, point.shape, label);
  const length = Math.sqrt(dot(gradient, gradient));
  assert(length > 0, `${label} has no gradient`);
  for (const direction of [gradient, gaussian(label, ...point.shape)]) {
    const unit = 1 / Math.sqrt(dot(direction, direction));
    const at = (t) => loss({ ...point, data: point.data.map((value, i) => value + t * unit * direction.data[i]) });
    const [measured, claimed] = [(await at(step) - await at(-step)) / (2 * step), unit * dot(gradient, direction)];
    assert(Math.abs(measured - claimed) <= tolerance * length, `${label}: the slope is ${measured}, not ${claimed}`);
  }
}
