/**
 * The parts of attention and of an MLP that lie between their input projections and their output projection. Each
 * function takes `project`, which returns the output `[tokens, outputs]` of the input projection with the given name.
 */
import { underPrefix } from "../base/records.ts";
import type { Graph, Operand } from "../kernels/graph.ts";
import { type Block, KEY_CENTRE } from "./block.ts";
import { bareNorm, namedNorm } from "./norm.ts";
import type { Attention, Product } from "./sites.ts";
import { applyTransform } from "./transforms/transform.ts";

/** The intermediate values of attention, each `[tokens, heads or kvHeads, headSize]`. */
export interface Heads {
  /** The queries after RoPE and any run-time transform. */
  readonly query: Operand;
  /** The keys as the KV quantizer gets them: after RoPE and any run-time transform, and without their mean. */
  readonly key: Operand;
  /** The values as the KV quantizer gets them. */
  readonly value: Operand;
  readonly keyBeforeRope: Operand;
  /** The keys and values that attention uses and the cache holds, after any KV quantizer. */
  readonly stored: { readonly key: Operand; readonly value: Operand };
}

/** Computes the input `[tokens, intermediate]` of an MLP's down projection, such as silu(gate x) · up x. */
export function activate(
  graph: Graph,
  { activation, activated, factor, outputGate }: Product,
  project: (linear: string) => Operand,
): Operand {
  const up = factor === null ? undefined : project(factor);
  let result = graph.unary(activation, project(activated));
  if (up) result = graph.mul(result, up);
  if (outputGate) result = graph.mul(result, graph.unary("sigmoid", project(outputGate)));
  return result;
}

/**
 * Computes the input of attention's output projection, as `output` `[tokens, heads · headSize]`, and returns the
 * intermediate values with it. A block that reuses another block's keys and values passes them as `sharedKv`.
 */
export function attend(
  graph: Graph,
  attention: Attention,
  project: (linear: string) => Operand,
  block: Block,
  sharedKv?: Operand,
): Heads & { readonly output: Operand } {
  const { heads, headSize, gated } = attention;
  // In gated attention, q gives each head's query and then its gate.
  const projected = graph.reshape(project(attention.query), [-1, heads, gated ? 2 * headSize : headSize]);
  const rawQuery = gated ? graph.slice(projected, 2, 0, headSize) : projected;
  const queryBeforeRope = qkNorm(graph, attention, block, attention.queryNorm, rawQuery);
  const query = applyRopeAndTransform(graph, attention, block, "query", queryBeforeRope);
  const kv = sharedKv ? splitSharedKv(graph, attention, sharedKv) : computeKv(graph, attention, project, block);

  const attended = dotProductAttention(graph, attention, block, query, kv.stored);
  let output = applyTransform(graph, attended, underPrefix("online.attended.", block.weights));
  if (gated) {
    const gate = graph.slice(projected, 2, headSize, 2 * headSize);
    output = graph.mul(output, graph.unary("sigmoid", gate));
  }
  return { output: graph.reshape(output, [-1, heads * headSize]), query, ...kv };
}

/** Computes softmax(q kᵀ) v over these tokens' keys and values, and over the block's KV cache if it has one. */
function dotProductAttention(
  graph: Graph,
  { scale, window }: Attention,
  block: Block,
  query: Operand,
  kv: Heads["stored"],
): Operand {
  if (block.attend) return block.attend(query, kv);
  // The mask of packed sequences includes the sliding window.
  const packingMask = block.positions.mask;
  const { key, value, mask } = block.cache?.(kv.key, kv.value) ?? { ...kv, mask: packingMask };
  return graph.attention(query, key, value, { scale, window: packingMask ? null : window, mask });
}

/** Computes the block's keys and values, and applies the KV quantizer if the scheme has one. */
function computeKv(
  graph: Graph,
  attention: Attention,
  project: (linear: string) => Operand,
  block: Block,
): Omit<Heads, "query"> {
  const { decoder, weights, scheme } = block;
  const projectHeads = (linear: string): Operand =>
    graph.reshape(project(linear), [-1, attention.kvHeads, attention.headSize]);
  const quantize = (x: Operand): Operand => (scheme.kv ? graph.quantize(x, scheme.kv) : x);

  const rawKey = projectHeads(attention.key);
  const keyBeforeRope = qkNorm(graph, attention, block, attention.keyNorm, rawKey);
  const key = applyRopeAndTransform(graph, attention, block, "key", keyBeforeRope);
  const keyMean = weights[KEY_CENTRE];
  const centredKey = keyMean
    ? applyRopeAndTransform(graph, attention, block, "key", graph.sub(keyBeforeRope, keyMean))
    : undefined;

  const rawValue = attention.value === attention.key ? rawKey : projectHeads(attention.value);
  const normedValue = attention.normedValues ? bareNorm(graph, decoder, rawValue) : rawValue;
  const value = applyTransform(graph, normedValue, underPrefix("online.value.", weights));

  // After RoPE the keys' mean depends only on the position, so it needs no room in the cache. Only the centred key is
  // quantized, and the mean is added back exactly.
  const storedKey = centredKey && scheme.kv
    ? graph.add(quantize(centredKey), graph.sub(key, centredKey))
    : quantize(key);
  return { key: centredKey ?? key, value, keyBeforeRope, stored: { key: storedKey, value: quantize(value) } };
}

/** Splits the keys and values that an earlier block shares. They lie side by side, and are already quantized. */
function splitSharedKv(graph: Graph, { kvHeads, headSize }: Attention, sharedKv: Operand): Omit<Heads, "query"> {
  const allHeads = graph.reshape(sharedKv, [-1, 2 * kvHeads, headSize]);
  const key = graph.slice(allHeads, 1, 0, kvHeads);
  const value = graph.slice(allHeads, 1, kvHeads, 2 * kvHeads);
  return { key, value, keyBeforeRope: key, stored: { key, value } };
}

/** Applies the norm on queries or keys, if the block has it: to each head, or with `wholeNorms` to all heads as one. */
function qkNorm(graph: Graph, { wholeNorms }: Attention, block: Block, norm: string, x: Operand): Operand {
  if (!(`${norm}.gain` in block.weights)) return x;
  if (!wholeNorms) return namedNorm(graph, block, norm, x);
  const flat = graph.reshape(x, [x.shape[0], -1]);
  return graph.reshape(namedNorm(graph, block, norm, flat), x.shape);
}

/** Applies RoPE if the layer has it, and then any run-time transform of the queries or keys, such as R3. */
function applyRopeAndTransform(
  graph: Graph,
  { rope }: Attention,
  block: Block,
  place: "query" | "key",
  x: Operand,
): Operand {
  // No tables exist under the prefix "none.", nor in a model with learned positions.
  const { cos, sin } = underPrefix(rope ? `${rope}.` : "", block.positions);
  const rotated = cos && sin ? graph.rope(x, cos, sin) : x;
  return applyTransform(graph, rotated, underPrefix(`online.${place}.`, block.weights));
}
