/** The forward pass of attention and of an MLP's product. `project` gives the output `[tokens, outputs]` of one of its layers. */
import { underPrefix } from "../base/records.ts";
import type { Graph, Operand } from "../kernels/graph.ts";
import { type Block, KEY_CENTRE } from "./block.ts";
import { bareNorm, namedNorm } from "./norm.ts";
import type { Attention, Product } from "./sites.ts";
import { applyTransform } from "./transforms/transform.ts";

/** Attention's heads `[tokens, heads, size]`, as its product and the cache's quantizer get them. */
export interface Heads {
  readonly query: Operand;
  readonly key: Operand;
  readonly value: Operand;
  /** The keys before RoPE. */
  readonly keyBeforeRope: Operand;
  /** What the cache holds. */
  readonly stored: { readonly key: Operand; readonly value: Operand };
}

/** An MLP's activation, `[tokens, width]`. */
export function activate(
  graph: Graph,
  { activation, activated, factor, weighedBy }: Product,
  project: (linear: string) => Operand,
): Operand {
  const gated = factor === null ? undefined : project(factor);
  const active = graph.unary(activation, project(activated));
  const product = gated ? graph.mul(active, gated) : active;
  return weighedBy ? graph.mul(product, graph.unary("sigmoid", project(weighedBy))) : product;
}

/** Attention's `output` `[tokens, heads · size]`, and what it saw on the way. `borrowed` has keys and values side by side. */
export function attend(
  graph: Graph,
  attention: Attention,
  project: (linear: string) => Operand,
  block: Block,
  borrowed?: Operand,
): Heads & { readonly output: Operand } {
  const { weights, cache, positions: { mask } } = block;
  const { heads, headSize, scale, window, gated } = attention;
  const queries = graph.reshape(project(attention.query), [-1, heads, (gated ? 2 : 1) * headSize]);
  const half = (i: number): Operand => graph.slice(queries, 2, i * headSize, (i + 1) * headSize);
  const unturned = headNorm(graph, attention, block, attention.queryNorm, gated ? half(0) : queries);
  const query = turn(graph, attention, block, "query", unturned);
  const own = borrowed ? borrowedHeads(graph, attention, borrowed) : cachedHeads(graph, attention, project, block);
  const all = cache?.(own.stored.key, own.stored.value) ?? { ...own.stored, mask };
  const attended = applyTransform(
    graph,
    block.attend?.(query, own.stored) ??
      graph.attention(query, all.key, all.value, { scale, window: mask ? null : window, mask: all.mask }),
    underPrefix("online.attended.", weights),
  );
  const output = gated ? graph.mul(attended, graph.unary("sigmoid", half(1))) : attended;
  return { output: graph.reshape(output, [-1, heads * headSize]), query, ...own };
}

function cachedHeads(
  graph: Graph,
  attention: Attention,
  project: (linear: string) => Operand,
  block: Block,
): Omit<Heads, "query"> {
  const { decoder, weights, scheme } = block;
  const split = (linear: string): Operand =>
    graph.reshape(project(linear), [-1, attention.kvHeads, attention.headSize]);
  const store = (x: Operand): Operand => (scheme.kv ? graph.quantize(x, scheme.kv) : x);
  const keys = split(attention.key);
  const keyBeforeRope = headNorm(graph, attention, block, attention.keyNorm, keys);
  const key = turn(graph, attention, block, "key", keyBeforeRope);
  // What the centre becomes depends on the position alone, so only the rest of a key needs the cache's bits.
  const rest = weights[KEY_CENTRE] &&
    turn(graph, attention, block, "key", graph.sub(keyBeforeRope, weights[KEY_CENTRE]));
  const values = attention.value === attention.key ? keys : split(attention.value);
  const normed = attention.normedValues ? bareNorm(graph, decoder, values) : values;
  const value = applyTransform(graph, normed, underPrefix("online.value.", weights));
  const stored = rest && scheme.kv ? graph.add(store(rest), graph.sub(key, rest)) : store(key);
  return { key: rest ?? key, value, keyBeforeRope, stored: { key: stored, value: store(value) } };
}

function borrowedHeads(graph: Graph, { kvHeads, headSize }: Attention, borrowed: Operand): Omit<Heads, "query"> {
  const both = graph.reshape(borrowed, [-1, 2 * kvHeads, headSize]);
  const [key, value] = [0, kvHeads].map((start) => graph.slice(both, 1, start, start + kvHeads));
  return { key, value, keyBeforeRope: key, stored: { key, value } };
}

function headNorm(graph: Graph, { wholeNorms }: Attention, block: Block, norm: string, x: Operand): Operand {
  if (!(`${norm}.gain` in block.weights)) return x;
  if (!wholeNorms) return namedNorm(graph, block, norm, x);
  return graph.reshape(namedNorm(graph, block, norm, graph.reshape(x, [x.shape[0], -1])), x.shape);
}

/** RoPE, and then the transform at that `place`. */
function turn(graph: Graph, { rope }: Attention, block: Block, place: "query" | "key", x: Operand): Operand {
  const { cos, sin } = underPrefix(rope ? `${rope}.` : "", block.positions);
  const turned = cos && sin ? graph.rope(x, cos, sin) : x;
  return applyTransform(graph, turned, underPrefix(`online.${place}.`, block.weights));
}
