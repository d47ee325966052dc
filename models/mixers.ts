/** The forward pass of each kind of `Mixer`. `project` gives the output `[tokens, outputs]` of one of its layers. */
import { underPrefix } from "../base/records.ts";
import type { Graph, Operand } from "../kernels/graph.ts";
import { type Block, KEY_CENTRE } from "./block.ts";
import { bareNorm, withGain } from "./norm.ts";
import type { Attention, Product } from "./sites.ts";
import { applyTransform } from "./transforms/transform.ts";

/** Attention's heads `[tokens, heads, size]`, as its product and the cache's quantizer get them. */
export interface Heads {
  readonly query: Operand;
  readonly key: Operand;
  readonly value: Operand;
  /** The keys before RoPE. */
  readonly unturnedKey: Operand;
}

/** An MLP's activation, `[tokens, width]`. */
export function activate(
  graph: Graph,
  { activation, activated, factor }: Product,
  project: (linear: string) => Operand,
): Operand {
  const gated = factor === null ? undefined : project(factor);
  const active = graph.unary(activation, project(activated));
  return gated ? graph.mul(active, gated) : active;
}

/** Attention's `output` `[tokens, heads · size]`, and what it saw on the way. */
export function attend(
  graph: Graph,
  attention: Attention,
  project: (linear: string) => Operand,
  { decoder, weights, scheme, cache, attend, positions: { cos, sin, mask } }: Block,
): Heads & { readonly output: Operand } {
  const { heads, kvHeads, headSize, scale, window } = attention;
  const split = (linear: string, count: number): Operand => graph.reshape(project(linear), [-1, count, headSize]);
  const normed = (x: Operand, norm: string): Operand =>
    `${norm}.gain` in weights ? withGain(graph, bareNorm(graph, decoder, x), underPrefix(`${norm}.`, weights)) : x;
  const turn = (place: "query" | "key", x: Operand): Operand =>
    applyTransform(graph, cos && sin ? graph.rope(x, cos, sin) : x, underPrefix(`online.${place}.`, weights));
  const store = (x: Operand): Operand => (scheme.kv ? graph.quantize(x, scheme.kv) : x);

  const query = turn("query", normed(split(attention.query, heads), attention.queryNorm));
  const unturnedKey = normed(split(attention.key, kvHeads), attention.keyNorm);
  const key = turn("key", unturnedKey);
  // What the centre becomes depends on the position alone, so only the rest of a key needs the cache's bits.
  const rest = weights[KEY_CENTRE] && turn("key", graph.sub(unturnedKey, weights[KEY_CENTRE]));
  const value = split(attention.value, kvHeads);
  const stored = rest && scheme.kv ? graph.add(store(rest), graph.sub(key, rest)) : store(key);
  const fresh = { key: stored, value: store(value), mask };
  const all = cache?.(fresh.key, fresh.value) ?? fresh;
  const attended = attend?.(query, fresh) ??
    graph.attention(query, all.key, all.value, { scale, window, mask: all.mask });
  return { output: graph.reshape(attended, [-1, heads * headSize]), query, key: rest ?? key, value, unturnedKey };
}
