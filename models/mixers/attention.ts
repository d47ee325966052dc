/** Softmax attention, between the projections q, k and v and the projection o. */
import { underPrefix } from "../../base/records.ts";
import { objectForm, wordForm } from "../../formats/stored_form.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import { type BranchOf, normOutput } from "./branch.ts";
import {
  inRopeOrder,
  type Latent,
  LATENT_KEYS_FORM,
  type LatentKeys,
  latentSite,
  withSharedChannels,
} from "./latent.ts";
import type { Heads, MixerContext, MixerKind, MixerResult } from "./mixer.ts";

/** Causal attention. A block has at most one, and the block's KV cache and its rotations R2 and R3 belong to it. */
export interface Attention {
  readonly kind: "attention";
  /** `query`, `key` and `value` are the names of the three input projections. */
  readonly query: string;
  readonly key: string;
  readonly value: string;
  /** The names of the norms on queries and keys before RoPE. Each applies only if the checkpoint has its gain. */
  readonly queryNorm: string;
  readonly keyNorm: string;
  readonly heads: number;
  readonly kvHeads: number;
  /** The size of a head of the values, and of the queries and keys too unless the attention is `latent`. */
  readonly headSize: number;
  /** Multiplies q · k. */
  readonly scale: number;
  /** The sliding window in tokens, counting the query's own token, or null for full attention. */
  readonly window: number | null;
  /** Present if the layer uses `Decoder.localRope` or no RoPE, instead of `Decoder.rope`. */
  readonly rope?: "local" | "none";
  /** Whether the norms of queries and keys normalize all heads as one vector, as in OLMo 2. */
  readonly wholeNorms?: true;
  /**
   * Whether each head of the values goes through a norm without a gain. `value` may then name the same layer as `key`.
   */
  readonly normedValues?: true;
  /**
   * Whether the query projection also outputs a gate after each head. The gate's sigmoid multiplies attention's result.
   */
  readonly gated?: true;
  /** Shared KV: whether later blocks reuse this block's keys and values. */
  readonly exportsKv?: true;
  /**
   * Shared KV: the index of the block whose keys and values this one reuses. It then has no key or value projection.
   */
  readonly kvSourceLayer?: number;
  /**
   * Whether each head's softmax has one more score, which is learned and has no value. The tensor `SINKS` holds these.
   * The weights of the keys then sum to less than 1.
   */
  readonly hasSinks?: true;
  /** Present in latent attention, where `key` outputs only the channels without RoPE. */
  readonly latent?: LatentKeys;
}

const FORM = objectForm<Attention>({
  kind: ["kind", wordForm({ attention: "attention" })],
  query: "query",
  key: "key",
  value: "value",
  queryNorm: "queryNorm",
  keyNorm: "keyNorm",
  heads: "heads",
  kvHeads: "kvHeads",
  headSize: "headSize",
  scale: "scale",
  window: "window",
  rope: ["rope", wordForm({ local: "local", none: "none" })],
  wholeNorms: "wholeNorms",
  normedValues: "normedValues",
  gated: "gated",
  exportsKv: "lends",
  kvSourceLayer: "borrows",
  hasSinks: "sinks",
  latent: ["latent", LATENT_KEYS_FORM],
});

type UnusualPart = "gated attention" | "shared keys and values" | "attention sinks" | "latent attention";

export const ATTENTION: MixerKind<Attention, UnusualPart> = {
  noun: "attention",
  mixesTokens: true,
  form: FORM,
  run,
  tensors({ queryNorm, keyNorm, heads, kvHeads, headSize, wholeNorms, kvSourceLayer, hasSinks }) {
    const norms = { [queryNorm]: wholeNorms ? heads * headSize : headSize };
    if (kvSourceLayer === undefined) norms[keyNorm] = wholeNorms ? kvHeads * headSize : headSize;
    return { norms, others: hasSinks ? { [SINKS]: [heads] } : undefined };
  },
  unusualParts: (attention) => [
    ...attention.gated ? ["gated attention" as const] : [],
    ...sharesKv(attention) ? ["shared keys and values" as const] : [],
    ...attention.hasSinks ? ["attention sinks" as const] : [],
    ...attention.latent ? ["latent attention" as const] : [],
  ],
  // Latent attention holds whole queries, keys and values, and their parts, although none of them is a site.
  temporaryFloats: (attention) =>
    attention.latent ? 3 * attention.heads * (2 * keySize(attention) + attention.headSize) : 0,
  valueLayer: ({ key, value, kvSourceLayer, latent }) =>
    kvSourceLayer === undefined && value !== key && !latent ? value : undefined,
};

/** The name, among a block's weights, of the mean that is subtracted from the keys before they are quantized. */
export const KEY_CENTRE = "online.key.centre";

/** The name, among a block's weights, of the scores `[heads]` of the sinks. */
export const SINKS = "sinks";

/** The size of a head of the queries and keys. */
export function keySize({ headSize, latent }: Attention): number {
  return latent ? latent.plainSize + latent.ropeSize : headSize;
}

/**
 * The shape of the keys that the KV quantizer gets, and of the part of the queries that meets them. R3 and the balance
 * of the keys act on these. In latent attention they are the channels that all heads share.
 */
export function cachedKeys({ heads, kvHeads, headSize, latent }: Attention): HeadShape {
  return latent ? { heads, kvHeads: 1, headSize: latent.ropeSize } : { heads, kvHeads, headSize };
}

/** The numbers of query heads and KV heads, and their size. */
export type HeadShape = Pick<Attention, "heads" | "kvHeads" | "headSize">;

/** Whether this attention shares its keys and values with another block. Both must then transform them alike. */
export function sharesKv({ exportsKv, kvSourceLayer }: Attention): boolean {
  return exportsKv === true || kvSourceLayer !== undefined;
}

/** The sizes and options of attention. Set `value` to "k" if the key projection also provides the values. */
export type AttentionShape =
  & Omit<Attention, "kind" | "query" | "key" | "value" | "queryNorm" | "keyNorm" | "latent">
  & { readonly value?: "k" };

/** Describes attention on a stream of width `hidden`. Its sites are `qkv` and `o`. */
export function attentionBranch(hidden: number, shape: AttentionShape): BranchOf<Attention> {
  const queryWidth = shape.heads * shape.headSize;
  const keyWidth = shape.kvHeads * shape.headSize;
  const producer: Attention = {
    kind: "attention",
    query: "q",
    key: "k",
    value: "v",
    queryNorm: "qNorm",
    keyNorm: "kNorm",
    ...shape,
  };
  // A block that reuses another block's keys and values has no k or v.
  const kvLinears = shape.kvSourceLayer === undefined ? [...new Set([producer.key, producer.value])] : [];
  const linears = [
    { name: "q", outputs: shape.gated ? 2 * queryWidth : queryWidth },
    ...kvLinears.map((name) => ({ name, outputs: keyWidth })),
  ];
  // A matrix on o's input cannot be folded into v if an elementwise gate lies between them, or if v's output also
  // serves as keys or as another block's values. Through a norm on the values, only a rotation passes.
  const foldsIntoV = !shape.gated && !shape.value && !sharesKv(producer);
  return {
    sites: [
      { name: "qkv", ...normOutput("attentionNorm", hidden), linears, feeds: "attention" },
      {
        name: "o",
        width: queryWidth,
        producer,
        linears: [{ name: "o", outputs: hidden }],
        feeds: "stream",
        folds: foldsIntoV ? { transform: shape.normedValues ? "rotation" : "heads", into: "v" } : null,
      },
    ],
  };
}

/** The sizes of latent attention. Without a `queryRank`, the queries come straight from the stream. */
interface LatentShape extends Pick<Attention, "heads" | "headSize" | "scale">, Omit<LatentKeys, "sharedKey"> {
  readonly queryRank: number | null;
  readonly kvRank: number;
  /** The epsilon of the latents' norms. */
  readonly epsilon: number;
}

/** Describes latent attention. Its sites are `qkv`, `qLatent` if the queries have a latent, `kvLatent` and `o`. */
export function latentAttentionBranch(hidden: number, shape: LatentShape): BranchOf<Attention | Latent> {
  const { heads, headSize, scale, queryRank, kvRank, epsilon, plainSize, ropeSize, interleaved } = shape;
  const query = { name: queryRank ? "qFromLatent" : "q", outputs: heads * (plainSize + ropeSize) };
  const key = { name: "kFromLatent", outputs: heads * plainSize };
  const value = { name: "vFromLatent", outputs: heads * headSize };
  const sharedKey = { name: "kShared", outputs: ropeSize };
  const toQueryLatent = queryRank ? { name: "qLatent", outputs: queryRank } : undefined;
  const toKvLatent = { name: "kvLatent", outputs: kvRank };
  const producer: Attention = {
    kind: "attention",
    query: query.name,
    key: key.name,
    value: value.name,
    queryNorm: "qNorm",
    keyNorm: "kNorm",
    heads,
    kvHeads: heads,
    headSize,
    scale,
    window: null,
    latent: { sharedKey: sharedKey.name, plainSize, ropeSize, interleaved },
  };
  const linears = [toQueryLatent ?? query, toKvLatent, sharedKey];
  return {
    sites: [
      { name: "qkv", ...normOutput("attentionNorm", hidden), linears, feeds: "attention" },
      ...toQueryLatent ? [latentSite(toQueryLatent, epsilon, [query])] : [],
      { ...latentSite(toKvLatent, epsilon, [key, value]), isCached: true },
      {
        name: "o",
        width: heads * headSize,
        producer,
        linears: [{ name: "o", outputs: hidden }],
        feeds: "stream",
        folds: { transform: "heads", into: value.name },
      },
    ],
  };
}

/** Computes the input `[tokens, heads · headSize]` of the output projection, and the intermediate values with it. */
function run(graph: Graph, attention: Attention, context: MixerContext): MixerResult {
  const { heads, headSize, gated, kvSourceLayer, latent } = attention;
  if (latent) return runLatent(graph, attention, latent, context);
  // In gated attention, q gives each head's query and then its gate.
  const projected = graph.reshape(context.project(attention.query), [-1, heads, gated ? 2 * headSize : headSize]);
  const rawQuery = gated ? graph.slice(projected, 2, 0, headSize) : projected;
  const normedQuery = qkNorm(graph, attention, context, attention.queryNorm, rawQuery);
  const { queryScales } = context.positions;
  const queryBeforeRope = queryScales ? graph.mul(normedQuery, queryScales) : normedQuery;
  const query = applyRopeAndTransform(graph, attention, context, "query", queryBeforeRope);
  const kv = kvSourceLayer === undefined
    ? computeKv(graph, attention, context)
    : splitSharedKv(graph, attention, context.sharedKv(kvSourceLayer));

  const attended = dotProductAttention(graph, attention, context, query, kv.stored);
  let output = context.transform("attended", attended);
  if (gated) {
    const gate = graph.slice(projected, 2, headSize, 2 * headSize);
    output = graph.mul(output, graph.unary("sigmoid", gate));
  }
  return { output: graph.reshape(output, [-1, heads * headSize]), heads: { query, ...kv } };
}

/**
 * Does `run` for latent attention. The KV quantizer has already rounded the latent, and here it rounds the keys' shared
 * channels. Each head then gets whole keys and values, as in ordinary attention.
 */
function runLatent(graph: Graph, attention: Attention, latent: LatentKeys, context: MixerContext): MixerResult {
  const { heads, headSize } = attention;
  const { plainSize, ropeSize } = latent;
  const projectHeads = (linear: string, count: number, size: number): Operand =>
    graph.reshape(context.project(linear), [-1, count, size]);

  const projected = projectHeads(attention.query, heads, plainSize + ropeSize);
  const queryBeforeRope = inRopeOrder(graph, latent, graph.slice(projected, 2, plainSize, plainSize + ropeSize));
  const query = applyRopeAndTransform(graph, attention, context, "query", queryBeforeRope);
  const wholeQuery = graph.concat([graph.slice(projected, 2, 0, plainSize), query], 2);

  const keyBeforeRope = inRopeOrder(graph, latent, projectHeads(latent.sharedKey, 1, ropeSize));
  const { key, storedKey } = prepareKeys(graph, attention, context, keyBeforeRope);
  const wholeKey = withSharedChannels(graph, projectHeads(attention.key, heads, plainSize), storedKey);
  const value = projectHeads(attention.value, heads, headSize);

  const stored = { key: wholeKey, value };
  const attended = dotProductAttention(graph, attention, context, wholeQuery, stored);
  const output = graph.reshape(attended, [-1, heads * headSize]);
  return { output, heads: { query, key, value, keyBeforeRope, stored } };
}

/** Computes softmax(q kᵀ) v over these tokens' keys and values, and over the block's KV cache if it has one. */
function dotProductAttention(
  graph: Graph,
  { scale, window }: Attention,
  context: MixerContext,
  query: Operand,
  kv: Heads["stored"],
): Operand {
  if (context.attend) return context.attend(query, kv);
  // The mask of packed sequences includes the sliding window.
  const packingMask = context.positions.mask;
  const { key, value, mask } = context.cache?.(kv.key, kv.value) ?? { ...kv, mask: packingMask };
  const slidingWindow = packingMask ? null : window;
  return graph.attention(query, key, value, {
    scale,
    window: context.separateSequences ? 1 : slidingWindow,
    mask,
    sinks: context.weights[SINKS],
  });
}

/** Computes the block's keys and values, and applies the KV quantizer if the scheme has one. */
function computeKv(graph: Graph, attention: Attention, context: MixerContext): Omit<Heads, "query"> {
  const projectHeads = (linear: string): Operand =>
    graph.reshape(context.project(linear), [-1, attention.kvHeads, attention.headSize]);

  const rawKey = projectHeads(attention.key);
  const keyBeforeRope = qkNorm(graph, attention, context, attention.keyNorm, rawKey);
  const { key, storedKey } = prepareKeys(graph, attention, context, keyBeforeRope);

  const rawValue = attention.value === attention.key ? rawKey : projectHeads(attention.value);
  const normedValue = attention.normedValues ? context.bareNorm(rawValue) : rawValue;
  const value = context.transform("value", normedValue);
  const storedValue = context.kvQuantizer ? graph.quantize(value, context.kvQuantizer) : value;
  return { key, value, keyBeforeRope, stored: { key: storedKey, value: storedValue } };
}

/** Applies RoPE and any run-time transform. Gives the keys before the KV quantizer, and as attention uses them. */
function prepareKeys(
  graph: Graph,
  attention: Attention,
  context: MixerContext,
  keyBeforeRope: Operand,
): { key: Operand; storedKey: Operand } {
  const { weights, kvQuantizer } = context;
  const key = applyRopeAndTransform(graph, attention, context, "key", keyBeforeRope);
  const keyMean = weights[KEY_CENTRE];
  if (!keyMean) return { key, storedKey: kvQuantizer ? graph.quantize(key, kvQuantizer) : key };

  const centredKey = applyRopeAndTransform(graph, attention, context, "key", graph.sub(keyBeforeRope, keyMean));
  if (!kvQuantizer) return { key: centredKey, storedKey: key };
  // After RoPE the keys' mean depends only on the position, so it needs no room in the cache. Only the centred key is
  // quantized, and the mean is added back exactly.
  return { key: centredKey, storedKey: graph.add(graph.quantize(centredKey, kvQuantizer), graph.sub(key, centredKey)) };
}

/** Splits the keys and values that an earlier block shares. They lie side by side, and are already quantized. */
function splitSharedKv(graph: Graph, { kvHeads, headSize }: Attention, sharedKv: Operand): Omit<Heads, "query"> {
  const allHeads = graph.reshape(sharedKv, [-1, 2 * kvHeads, headSize]);
  const key = graph.slice(allHeads, 1, 0, kvHeads);
  const value = graph.slice(allHeads, 1, kvHeads, 2 * kvHeads);
  return { key, value, keyBeforeRope: key, stored: { key, value } };
}

/** Applies the norm on queries or keys, if the block has it: to each head, or with `wholeNorms` to all heads as one. */
function qkNorm(graph: Graph, { wholeNorms }: Attention, context: MixerContext, norm: string, x: Operand): Operand {
  if (!(`${norm}.gain` in context.weights)) return x;
  if (!wholeNorms) return context.namedNorm(norm, x);
  const flat = graph.reshape(x, [x.shape[0], -1]);
  return graph.reshape(context.namedNorm(norm, flat), x.shape);
}

/** Applies RoPE if the layer has it, and then any run-time transform of the queries or keys, such as R3. */
function applyRopeAndTransform(
  graph: Graph,
  { rope }: Attention,
  context: MixerContext,
  place: "query" | "key",
  x: Operand,
): Operand {
  // No tables exist under the prefix "none.", nor in a model with learned positions.
  const { cos, sin } = underPrefix(rope ? `${rope}.` : "", context.positions);
  const rotated = cos && sin ? graph.rope(x, cos, sin) : x;
  return context.transform(place, rotated);
}
