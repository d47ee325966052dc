import type { Quantizer } from "../kernels/operations.ts";
import { activationQuantizerOf } from "./grids/activations.ts";
import type { Site } from "./sites.ts";

/** The quantizers that run at inference. An absent one leaves its values as they are. */
export interface Scheme {
  readonly activations?: Quantizer;
  /** The name of the served format whose own quantizer rounds the activations. Without one they become integers. */
  readonly floats?: string;
  /** The clip ratio of attention's output, if it differs. A head has few values, and so less of a tail to cut. */
  readonly headClip?: number;
  /** The clip ratio of the input of an MLP's down layer, and of a recurrent mixer's output, if it differs. */
  readonly downClip?: number;
  /** If present, a token's range ends this many standard deviations from its mean, except at attention's output. */
  readonly clipStdDevs?: number;
  readonly kv?: Quantizer;
}

/** The quantizer of a site, under a scheme that quantizes activations. */
export function quantizerAt(
  { producer }: Site,
  { activations, headClip, downClip, clipStdDevs }: Scheme,
): Quantizer {
  const mixerClip = producer.kind === "attention" ? headClip : downClip;
  const siteClip = producer.kind === "norm" ? undefined : mixerClip;
  const quantizer = { bits: activations!.bits, clip: siteClip ?? activations!.clip };
  return clipStdDevs && producer.kind !== "attention" ? { ...quantizer, clipStdDevs } : quantizer;
}

/** Whether the scheme's quantizers must be told each site's largest input, which only calibration finds. */
export function needsInputBounds({ floats }: Scheme): boolean {
  return floats !== undefined && activationQuantizerOf(floats).inputScaleFor !== undefined;
}
