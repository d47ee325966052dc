import type { Matrix } from "../../base/array.ts";
import { complete } from "../../models/rotations/completion.ts";
import { applyRotation, type Rotation } from "../../models/rotations/rotation.ts";
import type { Check } from "./admm.ts";

/**
 * The mean of (max − min)² over the rows of `sample` `[n, d]`, under the rotation that an iterate completes to. A
 * quantizer's noise is in proportion to it. The objective sees only Q_U = `basis`, and can gain at the cost of these.
 */
export function rangeCheck(initial: Rotation, basis: Matrix, sample: Matrix): Check {
  const [count, width] = sample.shape;
  return async (frame) => {
    const { data } = await applyRotation(await complete(initial, basis, frame), sample);
    let sum = 0;
    for (let start = 0; start < data.length; start += width) {
      let [low, high] = [0, 0];
      for (let i = start; i < start + width; i++) {
        low = Math.min(low, data[i]);
        high = Math.max(high, data[i]);
      }
      sum += (high - low) ** 2;
    }
    return sum / count;
  };
}
