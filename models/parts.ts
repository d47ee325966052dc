import { type Decoder, sitesByBlock } from "./decoder.ts";
import { mixerKind, type MixerPart } from "./mixers/registry.ts";
import { mixersIn, sitesProducedBy } from "./sites.ts";

/** The features that a model may have and Llama lacks, worded for the message that refuses them. */
export type UnusualPart =
  | "experts"
  | MixerPart
  | "per-layer inputs"
  | "heads of several sizes"
  | "norms after branches"
  | "multipliers";

/**
 * Lists the features of a model that Llama lacks. Code that does more than run `BlockPass`, such as an exporter, must
 * either support each of them or refuse the model.
 */
export function unusualParts(decoder: Decoder): UnusualPart[] {
  const sites = sitesByBlock(decoder).flat();
  const attention = sitesProducedBy("attention", sites).map(({ producer }) => producer);
  const mixerParts = mixersIn(sites).flatMap((mixer) => mixerKind(mixer.kind).unusualParts?.(mixer) ?? []);
  const has: Partial<Record<UnusualPart, unknown>> = {
    "experts": sites.some(({ experts }) => experts),
    ...Object.fromEntries(mixerParts.map((part) => [part, true])),
    "per-layer inputs": decoder.layerInputs,
    "norms after branches": sites.some(({ ending }) => ending?.norm),
    "multipliers": decoder.embeddingScale || decoder.logitScale || decoder.logitCap ||
      sites.some(({ ending }) => ending),
    "heads of several sizes": attention.some(({ headSize }) => headSize !== decoder.headSize),
  };
  return (Object.keys(has) as UnusualPart[]).filter((part) => has[part]);
}
