import type { Matrix } from "../../base/array.ts";
import { complete } from "../../models/rotations/completion.ts";
import { applyRotation, type Rotation } from "../../models/rotations/rotation.ts";
import type { Check } from "./best_iterate.ts";

/**
 * Makes the check of `--iterate checked`. The solver's objective sees only the selected activations, which `basis`
 * spans, and it can fall while ordinary activations get new outliers. The check completes an iterate to a rotation, and
 * applies that to a `sample` `[n, width]` of ordinary activations. It gives the mean of their squared ranges, to which
 * a quantizer's noise is proportional. A `symmetric` range reaches equally far to both sides of 0, and with a `groupSize`
 * each group of that many channels has its own range.
 */
export function rangeCheck(
  initial: Rotation,
  basis: Matrix,
  sample: Matrix,
  { symmetric = false, groupSize }: { symmetric?: boolean; groupSize?: number } = {},
): Check {
  const width = sample.shape[1];
  // A head may be narrower than a group, or no multiple of one.
  const length = groupSize && width % groupSize === 0 ? groupSize : width;
  return async (frame) => {
    const rotation = await complete(initial, basis, frame);
    const { data } = await applyRotation(rotation, sample);
    let sum = 0;
    for (let start = 0; start < data.length; start += length) {
      // A quantizer's range always includes 0.
      let low = 0;
      let high = 0;
      for (let i = start; i < start + length; i++) {
        low = Math.min(low, data[i]);
        high = Math.max(high, data[i]);
      }
      sum += (symmetric ? 2 * Math.max(-low, high) : high - low) ** 2;
    }
    return sum / (data.length / length);
  };
}
