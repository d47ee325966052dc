import type { Quantizer } from "../kernels/operations.ts";
import { type Options, parseBits } from "../workflow/options/schema.ts";
import { type FloatGridName, isFloatGrid } from "./grids/floats.ts";
import type { Site } from "./sites.ts";

/** The quantizers that run at inference. An absent one leaves its values as they are. */
export interface Scheme {
  readonly activations?: Quantizer;
  /** The float type of the activations, if they are not integers. */
  readonly floats?: FloatGridName;
  /** The clip ratio of what attention makes, where it differs: a head's few values have less of a tail to cut. */
  readonly headClip?: number;
  /** The same for what an MLP's product or a delta net makes, whose many values have more. */
  readonly downClip?: number;
  /** The `Quantizer.reach` of the sites that have one range for a whole token. */
  readonly reach?: number;
  readonly kv?: Quantizer;
}

/**
 * By bits, the outermost of the even levels that round a standard normal variable with the least squared error. The
 * clip ratio narrows a range too, so this bound lies further out by the `MARGIN`.
 */
const NORMAL_REACH: Record<number, number> = { 2: 1.49, 3: 2.05, 4: 2.51, 5: 2.92, 6: 3.28, 7: 3.61, 8: 3.92 };
const MARGIN = 1.03;

/** The scheme that the options ask for. */
export function schemeOf({ grid, bits, clip, headClip, downClip, clipTails, kvClip }: Options): Scheme {
  const { activations, kv } = parseBits(bits);
  return {
    ...(activations && { activations: { bits: activations, clip } }),
    ...(activations && isFloatGrid(grid) && { floats: grid }),
    ...(activations && headClip !== null && headClip !== clip && { headClip }),
    ...(activations && downClip !== null && downClip !== clip && { downClip }),
    ...(activations && clipTails && { reach: MARGIN * NORMAL_REACH[activations] }),
    ...(kv && { kv: { bits: kv, clip: kvClip } }),
  };
}

/** The quantizer of a site, under a scheme that quantizes activations. */
export function quantizerAt({ producer }: Site, { activations, headClip, downClip, reach }: Scheme): Quantizer {
  const own = { norm: undefined, attention: headClip, product: downClip, delta: downClip }[producer.kind];
  const tails = reach && producer.kind !== "attention" && { reach };
  return { bits: activations!.bits, clip: own ?? activations!.clip, ...tails };
}

/** Whether its quantizers must be told each site's largest input, which only calibration finds. */
export function needsPeaks({ floats }: Scheme): boolean {
  return floats === "nvfp4";
}
