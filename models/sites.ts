/**
 * A block as data. It is a list of branches, each of which reads the residual stream and adds to it. A branch is a list
 * of sites, and a site is one quantized input with the linear layers that read it. All of it is plain JSON.
 */
import { sumOf } from "../base/array.ts";

/** Whatever lies between reading the stream and adding to it. A norm makes its first site. */
export interface Branch {
  readonly sites: readonly Site[];
}

/** An input `[tokens, width]` that has a quantizer. Its layers share a Hessian, and any transform before it. */
export interface Site<Source extends Producer = Producer> {
  /** Unique in its block, and none of `HEAD_PLACES`. */
  readonly name: string;
  readonly width: number;
  readonly producer: Source;
  /** The layers that read it. A site that feeds the stream has one. */
  readonly linears: readonly Linear[];
  /** Routers and small gates. They read the input before its quantizer, and keep their weights. */
  readonly unquantized?: readonly Linear[];
  /** Where the outputs go: into the next site's producer or, which ends the branch, through `experts` or onto the stream. */
  readonly feeds: SequenceMixer["kind"] | "experts" | "stream";
  readonly experts?: Experts;
  /** Present if the branch's output is not just added to the stream. */
  readonly ending?: Ending;
  /**
   * The most general transform of this input that its producer passes through, and the norm or layer whose outputs can
   * therefore take it: a `diagonal`, one `rotation` of every head, or any matrix for each of the `heads`. Null if there
   * is none.
   */
  readonly folds: { readonly transform: "diagonal" | "rotation" | "heads"; readonly into: string } | null;
}

/** A linear layer `[outputs, width]`. Its tensors are `NAME.weight` and, if the checkpoint has one, `NAME.bias`. */
export interface Linear {
  /** Unique in its block. */
  readonly name: string;
  readonly outputs: number;
}

/** MLPs of one shape, a few of which take each token. Expert E's tensors are those of their layers under `expert.E.`. */
export interface Experts {
  readonly count: number;
  readonly active: number;
  /** Whether the chosen experts' shares of the router's softmax are scaled to sum to 1. */
  readonly normalized: boolean;
  readonly router: Linear;
  /**
   * Whether the router reads the stream through a norm of its own, with the gain `ROUTER.gain` / √width, and multiplies
   * each expert's share by `ROUTER.scales`. Otherwise it is one of the site's `unquantized` layers.
   */
  readonly routerApart?: true;
  /** The layers of an expert that read the site. */
  readonly readers: readonly Linear[];
  /** The site that those make. All experts share its transform. */
  readonly product: Site<Product>;
}

/** What happens between a branch's last layer and the next branch, in this order. */
export interface Ending {
  /** A norm on the output. */
  readonly norm?: string;
  /** Multiplies it. */
  readonly scale?: number;
  /** Whether it waits for the next branch, which therefore reads the same stream. */
  readonly waits?: true;
  /** Whether the output that has waited is added to it, and a `norm` on their sum. */
  readonly joins?: { readonly norm?: string };
  /** Whether the stream, with the output added, then gates in the block's part of `Decoder.layerInputs`. */
  readonly layerInput?: true;
  /** A tensor `[1]` that at last multiplies the stream. */
  readonly streamScale?: string;
}

/** What makes a site. */
export type Producer = Norm | SequenceMixer;

/** What makes a site from the outputs of the layers before it, which it names. */
export type SequenceMixer = Attention | Product | DeltaNet;

/** The model's kind of norm on the stream, with the tensors `NAME.gain` and, for LayerNorm, `NAME.bias`. */
export interface Norm {
  readonly kind: "norm";
  readonly name: string;
  /** Whether the family has no norm here, so that the site is the stream itself. */
  readonly skipped?: true;
}

/** Causal attention. A block has at most one, which owns the block's R2, R3 and KV cache. */
export interface Attention {
  readonly kind: "attention";
  readonly query: string;
  readonly key: string;
  readonly value: string;
  /** The norms on each head before RoPE. They apply where the checkpoint has their gains. */
  readonly queryNorm: string;
  readonly keyNorm: string;
  readonly heads: number;
  readonly kvHeads: number;
  readonly headSize: number;
  /** Multiplies q · k. */
  readonly scale: number;
  /** How many keys a query sees, its own included; null for all. */
  readonly window: number | null;
  /** Present if it does not go by `Decoder.rope`. */
  readonly rope?: "local" | "none";
  /** Whether the norms of q and k span all heads. */
  readonly wholeNorms?: true;
  /** Whether each head of the values goes through a norm without a gain. `value` may then be the keys' layer. */
  readonly normedValues?: true;
  /** Whether each head of `query` is followed by as many outputs whose sigmoid multiplies the result. */
  readonly gated?: true;
  /** Whether later blocks use its keys and values. */
  readonly lends?: true;
  /** The block whose keys and values it uses, having no layers for its own. */
  readonly borrows?: number;
}

/**
 * Linear attention by the gated delta rule. A block has it in the place of `Attention`. Its tensors are `NAME.taps`
 * `[channels, 1, taps]` of the convolution, `NAME.logRate` and `NAME.stepBias` `[heads]`, and `NAME.gain` `[headSize]`.
 */
export interface DeltaNet {
  readonly kind: "delta";
  readonly name: string;
  /** The layer that gives queries, keys and values side by side. */
  readonly joined: string;
  /** The layers that give the output's gate, and each head's strength of writing and step of decay. */
  readonly gate: string;
  readonly strength: string;
  readonly step: string;
  readonly keyHeads: number;
  readonly keySize: number;
  readonly heads: number;
  readonly headSize: number;
  readonly taps: number;
  /** Follows the convolution. */
  readonly activation: Product["activation"];
}

/** activation(`activated`), times `factor` in a gated MLP. */
export interface Product {
  readonly kind: "product";
  readonly activation: "silu" | "gelu" | "geluTanh";
  readonly activated: string;
  readonly factor: string | null;
  /** A layer with one output, whose sigmoid multiplies it all. */
  readonly weighedBy?: string;
}

/** The places inside attention that statistics and transforms go by, beside the sites. */
export const HEAD_PLACES = ["query", "key", "value"] as const;

/** The sites that one kind of producer makes. */
export function madeBy<Kind extends Producer["kind"]>(
  kind: Kind,
  sites: readonly Site[],
): Site<Extract<Producer, { kind: Kind }>>[] {
  return sites.filter((site): site is Site<Extract<Producer, { kind: Kind }>> => site.producer.kind === kind);
}

/** The site that a block's attention makes, if it has one. */
export function attentionIn(sites: readonly Site[]): Site<Attention> | undefined {
  return madeBy("attention", sites).at(0);
}

/** Whether attention's keys and values are also another block's, so that both must transform them alike. */
export function sharesCache({ lends, borrows }: Attention): boolean {
  return lends === true || borrows !== undefined;
}

/** The two sites of each expert that a site feeds, as those of a plain MLP. */
export function expertSites({ experts, ending: _, ...site }: Site): [Site, Site<Product>] {
  return [{ ...site, linears: experts!.readers, feeds: "product" }, experts!.product];
}

/** The sites with their `expertSites` in the place of any that feeds experts. */
export function withExpertSites(sites: readonly Site[]): Site[] {
  return sites.flatMap((site) => (site.experts ? expertSites(site) : [site]));
}

/** The site of a block that feeds experts. It has at most one. */
export function expertsIn(sites: readonly Site[]): (Site & { readonly experts: Experts }) | undefined {
  return sites.find((site): site is Site & { experts: Experts } => site.experts !== undefined);
}

/** What the names of an expert's tensors start with, within their block. Without a number, those of all experts. */
export function expertPrefix(expert?: number): string {
  return expert === undefined ? "expert." : `expert.${expert}.`;
}

/** Whether a site is the last of its branch. */
export function endsBranch({ feeds }: Site): boolean {
  return feeds === "stream" || feeds === "experts";
}

/** The sites that R4 mixes: those that neither R1 nor an R2 reaches. */
export function r4Sites(sites: readonly Site[]): Site<SequenceMixer>[] {
  return withExpertSites(sites).filter((site): site is Site<SequenceMixer> =>
    site.producer.kind !== "norm" && !(site.producer.kind === "attention" && site.folds)
  );
}

/** The sites that are quantized and balanced as one wide vector, and not head by head. */
export function wideSites(sites: readonly Site[]): Site[] {
  return sites.filter(({ producer }) => producer.kind !== "attention");
}

/** How many of a site's values share one range of its quantizer. */
export function rangeWidth({ producer, width }: Site): number {
  return producer.kind === "attention" ? producer.headSize : width;
}

/** The names of the quantized layers that read some sites, in order, without those of experts. */
export function linearsOf(...sites: readonly Site[]): string[] {
  return sites.flatMap(({ linears }) => linears.map(({ name }) => name));
}

/** The names of all layers that read a site's input. */
export function readersOf({ linears, unquantized = [] }: Site): string[] {
  return [...linears, ...unquantized].map(({ name }) => name);
}

/** The names of the layers that write to the stream. */
export function writersOf(sites: readonly Site[]): string[] {
  return linearsOf(...sites.filter(({ feeds }) => feeds === "stream"));
}

/** `[out, in]` of each layer, by name. */
export function linearShapes(sites: readonly Site[]): Record<string, [number, number]> {
  return Object.fromEntries(
    sites.flatMap(({ linears, width }) => linears.map(({ name, outputs }) => [name, [outputs, width]])),
  );
}

/** The number of quantized weights in the layers of some sites, with those of so many `experts`. */
export function weightsIn(sites: readonly Site[], experts: "count" | "active" | number = "count"): number {
  return sumOf(sites, (site) => {
    if (!site.experts) return site.width * sumOf(site.linears, ({ outputs }) => outputs);
    return (typeof experts === "number" ? experts : site.experts[experts]) * weightsIn(expertSites(site));
  });
}
