/** The one place that knows which grids there are. */
import type { NdArray, TypedArray } from "../../base/array.ts";
import { type Options, parseBits } from "../../workflow/options/schema.ts";
import type { Grid, QuantizedWeight } from "./grid.ts";
import { IntegerGrid } from "./integer.ts";

/** The grid that the options put weights on, or undefined if they stay as they are. */
export function gridOf({ bits, groupSize, asymmetricWeights, scales }: Options): Grid | undefined {
  const { weights } = parseBits(bits);
  if (!weights) return undefined;
  // f16 goes unsaid, so that the keys of runs stored without the choice stay as they are.
  return new IntegerGrid({
    bits: weights,
    groupSize,
    symmetric: !asymmetricWeights,
    ...(scales === "bf16" && { scales }),
  });
}

/** The weight that its grid's `pack` stored. */
export function unpackWeight(stored: Record<string, NdArray<TypedArray>>): QuantizedWeight {
  return IntegerGrid.unpack(stored);
}
