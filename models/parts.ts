import { type Decoder, sitesByBlock } from "./decoder.ts";
import { sharesKv, sitesProducedBy } from "./sites.ts";

/** The features that a model may have and Llama lacks, worded for the message that refuses them. */
export type UnusualPart =
  | "experts"
  | "linear attention"
  | "gated attention"
  | "shared keys and values"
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
  const has: Record<UnusualPart, unknown> = {
    "experts": sites.some(({ experts }) => experts),
    "linear attention": sitesProducedBy("delta", sites).length > 0,
    "gated attention": attention.some(({ gated }) => gated),
    "shared keys and values": attention.some(sharesKv),
    "per-layer inputs": decoder.layerInputs,
    "norms after branches": sites.some(({ ending }) => ending?.norm),
    "multipliers": decoder.embeddingScale || decoder.logitScale || decoder.logitCap ||
      sites.some(({ ending }) => ending),
    "heads of several sizes": attention.some(({ headSize }) => headSize !== decoder.headSize),
  };
  return (Object.keys(has) as UnusualPart[]).filter((part) => has[part]);
}
