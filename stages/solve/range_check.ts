import type { Matrix } from "../../base/array.ts";
import { complete } from "../../models/rotations/completion.ts";
import { applyRotation, type Rotation } from "../../models/rotations/rotation.ts";
import type { Check } from "./best_iterate.ts";

/**
 * Makes the check of `--iterate checked`. The solver's objective sees only the selected activations, which `basis`
 * spans, and it can fall while ordinary activations get new outliers. The check completes an iterate to a rotation, and
 * applies that to a `sample` `[n, width]` of ordinary activations. It gives the mean of their squared ranges, to which
 * a quantizer's noise is proportional.
 */
export function rangeCheck(initial: Rotation, basis: Matrix, sample: Matrix): Check {
  const [count, width] = sample.shape;
  return async (frame) => {
    const rotation = await complete(initial, basis, frame);
    const { data } = await applyRotation(rotation, sample);
    let sum = 0;
    for (let start = 0; start < data.length; start += width) {
      // A quantizer's range always includes 0.
      let low = 0;
      let high = 0;
      for (let i = start; i < start + width; i++) {
        low = Math.min(low, data[i]);
        high = Math.max(high, data[i]);
      }
      sum += (high - low) ** 2;
    }
    return sum / count;
  };
}
