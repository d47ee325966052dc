import type { HalfArray, NdArray } from "../base/array.ts";
import { attentionBranch } from "./mixers/attention.ts";
import { mlpBranch } from "./mixers/product.ts";
import { mixerKind } from "./mixers/registry.ts";
import {
  type Attention,
  type Branch,
  HEAD_PLACES,
  linearsOf,
  mixersIn,
  type Product,
  readersOf,
  type Site,
  sitesProducedBy,
  withExpertSites,
} from "./sites.ts";

/** RoPE's settings as plain numbers, whichever way the config spelled them. */
export interface Rope {
  /**
   * The angle per position, in radians, of each pair of channels. RoPE leaves any further channels of a head as they
   * are.
   */
  readonly frequencies: readonly number[];
  /** Multiplies the cosines and sines. It is 1 except under YaRN and LongRoPE. */
  readonly amplitude: number;
  /** Under LongRoPE, the frequencies for the whole of a sequence that has more than `after` tokens. */
  readonly long: { readonly after: number; readonly frequencies: readonly number[] } | null;
}

/**
 * The description of a decoder-only transformer into which every family's config is translated. It is plain JSON, and
 * is part of the key of every stored result.
 */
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
  /** The maximum length of a sequence, `max_position_embeddings`. */
  readonly context: number;
  readonly norm: "rms" | "layer";
  readonly epsilon: number;
  readonly activation: Product["activation"];
  /** Whether the MLP is down(act(gate x) · up x) rather than down(act(up x)). */
  readonly gated: boolean;
  /** It is null for a model with learned position embeddings, or with no positions at all. */
  readonly rope: Rope | null;
  /** Multiplies q · k. */
  readonly attentionScale: number;
  /** For each layer, its sliding window in tokens, counting the query's own token, or null for full attention. */
  readonly windows: readonly (number | null)[];
  /** Whether the head shares its weight with the embeddings. */
  readonly tied: boolean;
  /**
   * For each layer, its branches. If this is absent, every block is attention and then an MLP, with the sizes above. A
   * family of that shape must leave it absent, or the keys of its stored results would change.
   */
  readonly blocks?: readonly (readonly Branch[])[];
  /** The RoPE of the attention layers whose `rope` is "local", which are Gemma's sliding-window layers. */
  readonly localRope?: Rope;
  /** Llama 4's scaling of queries, which multiplies the query at position p by 1 + beta · ln(1 + ⌊p / step⌋). */
  readonly queryScaling?: { readonly beta: number; readonly step: number };
  /** Multiplies each embedding. */
  readonly embeddingScale?: number;
  /** Multiplies the head's input. */
  readonly logitScale?: number;
  /** The logits become cap · tanh(logits / cap). */
  readonly logitCap?: number;
  /**
   * Gemma 4's per-layer embeddings: a second table, with a row for each of `words` token ids, which gives each block an
   * extra input of `width` values.
   */
  readonly layerInputs?: { readonly vocabulary: number; readonly width: number };
}

/** Returns the RoPE that an attention layer applies, or null if it applies none. */
export function ropeOf(decoder: Decoder, { rope }: Attention): Rope | null {
  if (rope === "none") return null;
  return rope === "local" ? decoder.localRope! : decoder.rope;
}

/**
 * Whether R1 can rotate the residual stream itself, and so be folded into the weights. It cannot if a norm follows a
 * branch, because that norm's gain does not commute with a rotation. R1 then rotates each branch's input at inference.
 */
export function canRotateStream(decoder: Decoder): boolean {
  const writesThroughNorm = ({ ending }: Site): boolean =>
    Boolean(ending?.norm || ending?.addsParallel?.norm || ending?.layerInput);
  return !sitesByBlock(decoder).some((sites) => sites.some(writesThroughNorm));
}

const sitesCache = new WeakMap<Decoder, readonly (readonly Site[])[]>();

/** Returns the sites of each block, in the order of the forward pass. The stages know a block only by these. */
export function sitesByBlock(decoder: Decoder): readonly (readonly Site[])[] {
  if (!sitesCache.has(decoder)) {
    const blocks = decoder.blocks ?? standardBlocks(decoder);
    const sites = blocks.map((branches) => branches.flatMap((branch) => branch.sites));
    sites.forEach(checkBlock);
    sitesCache.set(decoder, sites);
  }
  return sitesCache.get(decoder)!;
}

/** The branches of a decoder that lists none: attention and then an MLP in every block. */
function standardBlocks(decoder: Decoder): Branch[][] {
  const { hidden, heads, kvHeads, headSize, attentionScale: scale, windows } = decoder;
  return windows.map((window) => [
    attentionBranch(hidden, { heads, kvHeads, headSize, scale, window }),
    mlpBranch(hidden, decoder),
  ]);
}

/** The sites of one block. */
export function sitesOf(decoder: Decoder, layer: number): readonly Site[] {
  return sitesByBlock(decoder)[layer];
}

/**
 * Parses a tensor's name, such as `blocks.3.q.weight`. It returns undefined unless the tensor is the `weight` or `bias`
 * (the `part`) of one of a block's quantized layers.
 */
export function linearTensor(
  decoder: Decoder,
  name: string,
): { layer: number; expert?: number; site: Site; linear: string; part: string } | undefined {
  const match = /^blocks\.(\d+)\.(?:expert\.(\d+)\.)?(.+)\.(weight|bias)$/.exec(name);
  if (!match) return undefined;
  const [, layerDigits, expertDigits, linear, part] = match;
  const layer = Number(layerDigits);
  const site = withExpertSites(sitesOf(decoder, layer)).find((site) => linearsOf(site).includes(linear));
  if (!site) return undefined;
  if (expertDigits === undefined) return { layer, site, linear, part };
  return { layer, expert: Number(expertDigits), site, linear, part };
}

/** Throws if two sites or two linear layers of a block have the same name, or if it has two mixers of tokens. */
function checkBlock(sites: readonly Site[]): void {
  const allSites = withExpertSites(sites);
  const headPlaces = sitesProducedBy("attention", sites).flatMap(() => HEAD_PLACES);
  const placeNames = [...allSites.map(({ name }) => name), ...headPlaces];
  const linearNames = allSites.flatMap(readersOf);
  for (const names of [placeNames, linearNames]) {
    const duplicate = names.find((name, i) => names.indexOf(name) < i);
    if (duplicate !== undefined) throw new RangeError(`A block cannot have "${duplicate}" twice.`);
  }
  if (mixersIn(sites).filter(({ kind }) => mixerKind(kind).mixesTokens).length > 1) {
    throw new RangeError("A block cannot have two mixers of tokens, because decoding keeps one state for each block.");
  }
}

/** The float types that a checkpoint may be stored in. */
export type FloatType = "f32" | "f16" | "bf16";

/**
 * A decoder and its tensors, which are read on demand. The tensors have the same names in every family. Weights are
 * `[out, in]` and never fused. A model has whichever of these its description calls for:
 *
 * - `embedding` `[vocabulary, hidden]` and the learned `positions` `[context, hidden]`
 * - `blocks.N.LINEAR.weight` and `.bias`, for each linear layer that the block's sites name
 * - `blocks.N.expert.E.LINEAR.weight`, for each linear layer of each expert
 * - `blocks.N.NORM.gain` and `.bias`, for each norm that the sites name, and the other tensors of block_tensors.ts
 * - `layerInputs.table` `[token ids, layers · width]`, `layerInputs.projection.weight` and `layerInputs.norm.gain`
 * - `norm.gain`, `norm.bias`, `head.weight` `[vocabulary, hidden]` (also when it is tied) and `head.bias`
 */
export interface Model {
  readonly decoder: Decoder;
  /** The type of the stored weights. */
  readonly dtype: FloatType;
  /** The shape of every tensor. */
  readonly shapes: ReadonlyMap<string, readonly number[]>;
  /**
   * Reads a tensor, or rows `[start, end)` of it, as f32 in memory that the caller owns. It throws an error that names
   * the tensor if it meets a NaN or an infinity.
   */
  read(name: string, rows?: readonly [number, number]): Promise<NdArray>;
  /**
   * Gives the numbers of `read` as the 16-bit floats that are stored, which a GPU widens faster than the host. It gives
   * undefined if they are stored otherwise, or are not all finite. A model that changes `read` must not pass this on.
   */
  readHalves?(name: string, rows: readonly [number, number]): Promise<HalfArray | undefined>;
  /** Starts to fetch these tensors from the disk, because they will soon be read. */
  readAhead?(names: readonly string[]): void;
}
