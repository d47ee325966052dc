import type { NdArray } from "../base/array.ts";
import { attentionBranch, mlpBranch } from "./branches.ts";
import {
  type Attention,
  type Branch,
  HEAD_PLACES,
  linearsOf,
  madeBy,
  type Product,
  readersOf,
  type Site,
  withExpertSites,
} from "./sites.ts";

/** Rotary positions, with every spelling of a config resolved to numbers. */
export interface Rope {
  /** Radians per position of each pair of channels. Fewer than headSize / 2 pairs leave the rest unturned. */
  readonly frequencies: readonly number[];
  /** Multiplies cos and sin (YaRN and LongRoPE); otherwise 1. */
  readonly amplitude: number;
  /** LongRoPE: other frequencies for a sequence of more than `after` tokens. */
  readonly long: { readonly after: number; readonly frequencies: readonly number[] } | null;
}

/** The one description of a decoder that every family is translated into. It is plain JSON. */
export interface Decoder {
  /** The config's `model_type`. */
  readonly family: string;
  readonly layers: number;
  readonly hidden: number;
  readonly intermediate: number;
  readonly heads: number;
  readonly kvHeads: number;
  readonly headSize: number;
  readonly vocabulary: number;
  /** The longest sequence that the model takes. */
  readonly context: number;
  readonly norm: "rms" | "layer";
  readonly epsilon: number;
  readonly activation: Product["activation"];
  /** Whether the MLP is down(act(gate x) · up x) rather than down(act(up x)). */
  readonly gated: boolean;
  /** Null for a model with a table of learned positions. */
  readonly rope: Rope | null;
  /** Multiplies q · k. */
  readonly attentionScale: number;
  /** For each layer, how many keys a query sees, its own included; null for all. */
  readonly windows: readonly (number | null)[];
  /** Whether the checkpoint's head is its embedding table. */
  readonly tied: boolean;
  /**
   * For each layer, its branches. If absent, each is attention and then an MLP, of the sizes above. A family of that
   * shape must leave it absent, since a decoder's JSON is part of every stored result's key.
   */
  readonly blocks?: readonly (readonly Branch[])[];
  /** The RoPE of attention that asks for the `local` one. */
  readonly localRope?: Rope;
  /** Multiplies each embedding. */
  readonly embeddingScale?: number;
  /** Multiplies the head's input. */
  readonly logitScale?: number;
  /** The logits become cap · tanh(logits / cap). */
  readonly logitCap?: number;
  /** A second table of so many `words`, which gives each block an input of `width` values. */
  readonly layerInputs?: { readonly words: number; readonly width: number };
}

/** The RoPE that one attention goes by. */
export function ropeOf(decoder: Decoder, { rope }: Attention): Rope | null {
  return rope === "none" ? null : rope === "local" ? decoder.localRope! : decoder.rope;
}

/**
 * Whether R1 can turn the stream itself, and so go into the weights. The gain of a norm after a branch does not commute
 * with it. R1 then turns each branch's input at inference.
 */
export function canRotateStream(decoder: Decoder): boolean {
  const isFixed = ({ ending }: Site): boolean => Boolean(ending?.norm || ending?.joins?.norm || ending?.layerInput);
  return !sitesByBlock(decoder).some((sites) => sites.some(isFixed));
}

const described = new WeakMap<Decoder, readonly (readonly Site[])[]>();

/** The sites of each block, in the order of the forward pass. Stages loop over these and know no other shape. */
export function sitesByBlock(decoder: Decoder): readonly (readonly Site[])[] {
  if (!described.has(decoder)) {
    const { hidden, heads, kvHeads, headSize, attentionScale: scale, windows } = decoder;
    const blocks = decoder.blocks ?? windows.map((window) => [
      attentionBranch(hidden, { heads, kvHeads, headSize, scale, window }),
      mlpBranch(hidden, decoder),
    ]);
    described.set(decoder, blocks.map((branches) => withDistinctNames(branches.flatMap(({ sites }) => sites))));
  }
  return described.get(decoder)!;
}

/** The sites of one block. */
export function sitesOf(decoder: Decoder, layer: number): readonly Site[] {
  return sitesByBlock(decoder)[layer];
}

/** Where a `Model`'s tensor belongs, if it is the `weight` or `bias` of one of a block's quantized layers. */
export function linearTensor(
  decoder: Decoder,
  name: string,
): { layer: number; expert?: number; site: Site; linear: string; part: string } | undefined {
  const [, layer, expert, linear, part] = /^blocks\.(\d+)\.(?:expert\.(\d+)\.)?(.+)\.(weight|bias)$/.exec(name) ?? [];
  const site = linear &&
    withExpertSites(sitesOf(decoder, Number(layer))).find((site) => linearsOf(site).includes(linear));
  return site ? { layer: Number(layer), ...(expert && { expert: Number(expert) }), site, linear, part } : undefined;
}

function withDistinctNames(sites: readonly Site[]): readonly Site[] {
  const all = withExpertSites(sites);
  const places = [...all.map(({ name }) => name), ...madeBy("attention", sites).flatMap(() => HEAD_PLACES)];
  for (const names of [places, all.flatMap(readersOf)]) {
    const twice = names.find((name, i) => names.indexOf(name) < i);
    if (twice !== undefined) throw new RangeError(`A block cannot have "${twice}" twice.`);
  }
  return sites;
}

/** The float types that a checkpoint may be stored in. */
export type FloatType = "f32" | "f16" | "bf16";

/**
 * A decoder and its tensors under family-independent names, read on demand. Weights are `[out, in]`, never fused.
 * A tensor that a model lacks is absent.
 *
 * - `embedding` `[vocabulary, hidden]`, `positions` `[context, hidden]`
 * - `blocks.N.LINEAR.weight` and `.bias`, for each layer that the block's sites name
 * - `blocks.N.expert.E.LINEAR.weight`, for each layer of each expert
 * - `blocks.N.NORM.gain` and `.bias`, for each norm that they name, and the other tensors of `block_tensors.ts`
 * - `layerInputs.table` `[words, layers · width]`, `layerInputs.projection.weight` and `layerInputs.norm.gain`
 * - `norm.gain`, `norm.bias`, `head.weight` `[vocabulary, hidden]` (also when tied), `head.bias`
 */
export interface Model {
  readonly decoder: Decoder;
  /** The type of the stored weights. */
  readonly dtype: FloatType;
  /** The shape of every tensor. */
  readonly shapes: ReadonlyMap<string, readonly number[]>;
  /** Reads a tensor, or rows `[start, end)` of it, as f32 in fresh memory. A NaN or an infinity is an error that names the tensor. */
  read(name: string, rows?: readonly [number, number]): Promise<NdArray>;
  /** Starts to fetch tensors from the disk that will soon be read. */
  readAhead?(names: readonly string[]): void;
}
