/**
 * The description of a decoder block, as plain JSON. A block is a list of branches, such as attention and an MLP, each
 * of which reads the residual stream and adds its output to it. A branch is a list of sites. A site is one activation
 * that can be quantized, together with the linear layers that read it. Llama's block has four sites: `qkv` and `o` in
 * its attention, and `mlp` (read by gate and up) and `down` in its MLP.
 */
import { sumOf } from "../base/array.ts";
import type { Attention } from "./mixers/attention.ts";
import type { BasicSite, Linear, Norm } from "./mixers/branch.ts";
import type { Latent } from "./mixers/latent.ts";
import type { Product } from "./mixers/product.ts";
import type { Mixer } from "./mixers/registry.ts";

// Attention and the MLP are the two mixers that the stages know, because transforms can be folded through them.
export type { Attention, Linear, Mixer, Norm, Product };

/** A residual branch, such as attention or an MLP. Its first site is always the output of a norm on the stream. */
export interface Branch {
  readonly sites: readonly Site[];
}

/** An activation that linear layers read, with what happens to their outputs if it is the last site of its branch. */
export interface Site<Source extends Producer = Producer>
  extends BasicSite<Source, Mixer["kind"] | "experts" | "stream"> {
  /** Present if the site feeds experts. */
  readonly experts?: Experts;
  /** Present on the two `expertSites`, which stand for the inside of a routed expert. No description stores it. */
  readonly isRouted?: true;
  /** Present on a branch's last site if its output is not simply added to the stream. */
  readonly ending?: Ending;
}

/** How a router's logits choose `active` of `count` experts for each token, and give their routing weights. */
export interface RoutingRule {
  readonly count: number;
  readonly active: number;
  /** Present if each expert's score is the sigmoid of its logit. Otherwise the scores are the logits' softmax. */
  readonly scoring?: "sigmoid";
  /** Whether the tensor `ROUTER.selectionBias` is added to the scores to choose the experts, but not to weigh them. */
  readonly hasSelectionBias?: true;
  /** Present if the experts form `count` groups, and a token chooses only within the `active` groups that score best. */
  readonly groups?: { readonly count: number; readonly active: number };
  /** Whether the scores of the chosen experts are scaled to sum to 1. */
  readonly normalized: boolean;
  /** A constant that multiplies the routing weights after that. */
  readonly scale?: number;
}

/** A mixture of experts, which are MLPs of one shape. The names of expert E's tensors start with `expert.E.`. */
export interface Experts extends RoutingRule {
  readonly router: Linear;
  /**
   * Whether the router has a separate norm on the stream, as in Gemma 4. That norm's gain is `ROUTER.gain` / √width,
   * and each expert's probability is multiplied by its entry of `ROUTER.scales`. If this is absent, the router is one
   * of the site's `unquantized` layers.
   */
  readonly routerHasNorm?: true;
  /** The layers of each expert that read the site, which are its up projection and any gate projection. */
  readonly readers: readonly Linear[];
  /** The site at the input of each expert's down projection. All experts share any transform of it. */
  readonly product: Site<Product>;
}

/** What happens between a branch's last linear layer and the next branch. The steps apply in the order listed. */
export interface Ending {
  /** The name of a norm on the branch's output. */
  readonly norm?: string;
  /** A constant that multiplies the output. */
  readonly scale?: number;
  /** Whether the branch runs in parallel with the next one. Its output is set aside, so both read the same stream. */
  readonly parallelWithNext?: true;
  /** Present if the output that was set aside is added to this one. `norm` names any norm on their sum. */
  readonly addsParallel?: { readonly norm?: string };
  /** Whether the block's part of `Decoder.layerInputs` is added to the stream, after the branch's output. */
  readonly layerInput?: true;
  /** The name of a tensor `[1]` that multiplies the whole stream at the end. */
  readonly streamScale?: string;
}

/** The operation that computes a site's activation. */
export type Producer = Norm | Mixer;

/** The activations inside attention that are not sites, but have statistics and transforms under these names. */
export const HEAD_PLACES = ["query", "key", "value"] as const;

/** Returns the sites whose producer is of this `kind`. */
export function sitesProducedBy<Kind extends Producer["kind"]>(
  kind: Kind,
  sites: readonly Site[],
): Site<Extract<Producer, { kind: Kind }>>[] {
  return sites.filter((site): site is Site<Extract<Producer, { kind: Kind }>> => site.producer.kind === kind);
}

/** Returns the mixers that produce these sites. Those inside experts are left out. */
export function mixersIn(sites: readonly Site[]): Mixer[] {
  return sites.flatMap(({ producer }) => (producer.kind === "norm" ? [] : [producer]));
}

/** Returns the site at the output of a block's attention, if the block has attention. */
export function attentionIn(sites: readonly Site[]): Site<Attention> | undefined {
  return sitesProducedBy("attention", sites).at(0);
}

/** Takes a site that feeds experts, and returns the two sites that each expert has when seen as an ordinary MLP. */
export function expertSites({ experts, ending: _, ...site }: Site): [Site, Site<Product>] {
  return [
    { ...site, linears: experts!.readers, feeds: "product", isRouted: true },
    { ...experts!.product, isRouted: true },
  ];
}

/** Replaces a site that feeds experts by its two `expertSites`, and keeps the others. */
export function withExpertSites(sites: readonly Site[]): Site[] {
  return sites.flatMap((site) => (site.experts ? expertSites(site) : [site]));
}

/** Returns the site of a block that feeds experts, if there is one. A block has at most one. */
export function expertsIn(sites: readonly Site[]): (Site & { readonly experts: Experts }) | undefined {
  return sites.find((site): site is Site & { experts: Experts } => site.experts !== undefined);
}

/** The prefix of an expert's tensors within its block. Without an argument, it is the prefix common to all experts. */
export function expertPrefix(expert?: number): string {
  return expert === undefined ? "expert." : `expert.${expert}.`;
}

/** Whether a site is the last of its branch. */
export function endsBranch({ feeds }: Site): boolean {
  return feeds === "stream" || feeds === "experts";
}

/** Whether the output of a site's layer goes straight into the residual stream, at most times a constant. */
export function addsOutputAsItIs({ feeds, ending }: Site): boolean {
  return feeds === "stream" && Object.keys(ending ?? {}).every((step) => step === "scale");
}

/** Whether a site is the output of a norm, on the stream or on a latent. */
export function isNormOutput(site: Site): site is Site<Norm | Latent> {
  return site.producer.kind === "norm" || site.producer.kind === "latent";
}

/** Returns the sites that get the Hadamard transform R4, which are those into which no rotation folds. */
export function r4Sites(sites: readonly Site[]): Site<Mixer>[] {
  return withExpertSites(sites).filter((site): site is Site<Mixer> =>
    !isNormOutput(site) && !(site.producer.kind === "attention" && site.folds)
  );
}

/** Returns the sites that are quantized and balanced as one vector per token, which are all but attention's output. */
export function perTokenSites(sites: readonly Site[]): Site[] {
  return sites.filter(({ producer }) => producer.kind !== "attention");
}

/** The number of a site's values that share one scale of its quantizer: a head's, or else the whole token's. */
export function valuesPerScale({ producer, width }: Site): number {
  return producer.kind === "attention" ? producer.headSize : width;
}

/** Lists the names of the quantized layers that read these sites, in order. The layers of experts are left out. */
export function linearsOf(...sites: readonly Site[]): string[] {
  return sites.flatMap(({ linears }) => linears.map(({ name }) => name));
}

/** Lists the names of all layers that read a site, quantized or not. */
export function readersOf({ linears, unquantized = [] }: Site): string[] {
  return [...linears, ...unquantized].map(({ name }) => name);
}

/** Lists the names of the layers whose output is added to the residual stream. */
export function writersOf(sites: readonly Site[]): string[] {
  return linearsOf(...sites.filter(({ feeds }) => feeds === "stream"));
}

/** Returns the shape `[out, in]` of each quantized layer of these sites, by name. */
export function linearShapes(sites: readonly Site[]): Record<string, [number, number]> {
  return Object.fromEntries(
    sites.flatMap(({ linears, width }) => linears.map(({ name, outputs }) => [name, [outputs, width]])),
  );
}

/**
 * Counts the quantized weights in the layers of these sites. `experts` says how many experts to include: all of them
 * ("count"), those that one token is routed to ("active"), or a number.
 */
export function weightsIn(sites: readonly Site[], experts: "count" | "active" | number = "count"): number {
  return sumOf(sites, (site) => {
    if (!site.experts) return site.width * sumOf(site.linears, ({ outputs }) => outputs);
    const expertCount = typeof experts === "number" ? experts : site.experts[experts];
    return expertCount * weightsIn(expertSites(site));
  });
}
