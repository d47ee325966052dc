import type { Quantizer } from "../kernels/operations.ts";
import { activationQuantizerOf } from "./grids/activations.ts";
import { type Site, valuesPerScale } from "./sites.ts";

/** The quantizers that run at inference. An absent one leaves its values as they are. */
export interface Scheme {
  readonly activations?: Quantizer;
  /** The name of the served format whose own quantizer rounds the activations. Without one they become integers. */
  readonly floats?: string;
  /** The number of inputs that share a scale of a symmetric quantizer. Without it, each token has one scale. */
  readonly groupSize?: number;
  /** Whether the inputs of routed experts stay unquantized. */
  readonly skipsRoutedExperts?: true;
  /** The clip ratio of attention's output, if it differs. A head has few values, and so less of a tail to cut. */
  readonly headClip?: number;
  /** The clip ratio of the input of an MLP's down layer, and of a recurrent mixer's output, if it differs. */
  readonly downClip?: number;
  /** If present, a token's range ends this many standard deviations from its mean, except at attention's output. */
  readonly clipStdDevs?: number;
  readonly kv?: Quantizer;
}

/** Whether a scheme quantizes a site's input. */
export function quantizesSite({ experts, isRouted }: Site, { activations, skipsRoutedExperts }: Scheme): boolean {
  return activations !== undefined && !(skipsRoutedExperts && (experts || isRouted));
}

/** The number of a site's values that share a scale of its integer quantizer. */
export function groupSizeAt(site: Site, { activations, groupSize }: Scheme): number {
  // vLLM's symmetric quantizers know nothing of attention's heads.
  return activations?.symmetric ? groupSize ?? site.width : valuesPerScale(site);
}

/** The quantizer of a site, under a scheme that quantizes activations. */
export function quantizerAt(
  { producer }: Site,
  { activations, headClip, downClip, clipStdDevs }: Scheme,
): Quantizer {
  const mixerClip = producer.kind === "attention" ? headClip : downClip;
  const siteClip = producer.kind === "norm" ? undefined : mixerClip;
  const quantizer = { ...activations!, clip: siteClip ?? activations!.clip };
  return clipStdDevs && producer.kind !== "attention" ? { ...quantizer, clipStdDevs } : quantizer;
}

/** Whether the scheme's quantizers must be told each site's largest input, which only calibration finds. */
export function needsInputBounds({ floats }: Scheme): boolean {
  return floats !== undefined && activationQuantizerOf(floats).inputScaleFor !== undefined;
}
