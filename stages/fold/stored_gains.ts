/**
 * A consumer of compressed-tensors loads a norm's gain in 16 bits. A balanced gain is therefore rounded before the
 * weights are, so that they make up for it. That matters most where a family stores the gain less 1: a gain of 0.1 is
 * then stored as −0.9, and would be off by up to 2%.
 */
import type { NdArray } from "../../base/array.ts";
import { roundToF16AndBf16 } from "../../formats/floats.ts";
import { F16_AND_BF16 } from "../../kernels/levels.ts";

/**
 * Multiplies `gain` by about `scale`, such that both 16-bit types hold the result exactly once `offset` is subtracted
 * from it. Returns the new gain, and the scale that gives it. That is never 0, because the weights must undo it.
 */
export function storableGain(gain: NdArray, scale: NdArray, offset = 0): Record<"gain" | "scale", NdArray> {
  const leastGain = Math.max(offset * 2 ** -F16_AND_BF16.mantissa, F16_AND_BF16.least);
  const wanted = gain.data.map((value, channel) => {
    const balanced = value * scale.data[channel];
    return Math.sign(balanced) * Math.max(Math.abs(balanced), leastGain) - offset;
  });
  const rounded = roundToF16AndBf16(wanted).map((stored) => stored + offset);
  const factors = gain.data.map((value, channel) => value === 0 ? scale.data[channel] : rounded[channel] / value);
  return { gain: { ...gain, data: rounded }, scale: { ...scale, data: factors } };
}
