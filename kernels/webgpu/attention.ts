import { attentionOperands, type AttentionSettings } from "../operations.ts";
import { attentionCode, channelChunksOf, CHUNK } from "./attention_code.ts";
import { type AttentionTiling, attentionTilingFor, DEFAULT_TILINGS, TILE_MULTIPLE } from "./candidates.ts";
import type { View } from "./kernel.ts";
import type { Launcher } from "./launcher.ts";
import type { Storage } from "./memory.ts";

/**
 * Tilings are timed on heads of this size. Larger heads use the default tiling, or their sums would not fit registers.
 */
export const TUNED_HEAD_SIZE = 128;

/**
 * One dispatch takes at most this many keys, divided by the chunks of channels in a head. llvmpipe silently ends a
 * thread's loops after 65,535 iterations in all.
 */
const MAX_KEYS = 8192;

/** What `Graph.attention` needs besides its arrays. */
export interface AttentionShape extends AttentionSettings {
  /** `[queries, heads, size]` */
  readonly q: readonly number[];
  /** `[keys, kvHeads, valueSize]` */
  readonly v: readonly number[];
}

/**
 * Records `Graph.attention` with an online softmax, as in FlashAttention, so the scores are never stored. If the keys
 * take several dispatches, `out` holds the result so far, and `state` each query's largest score and total weight.
 * Only the tuner and tests pass a `forcedTiling`.
 */
export function attention(
  gpu: Launcher,
  out: Storage,
  operands: readonly Storage[],
  shape: AttentionShape,
  forcedTiling?: AttentionTiling,
): void {
  const { q, k, v, sinks, mask } = attentionOperands(shape, operands);
  const [queries, heads, size] = shape.q;
  const [keys, kvHeads, valueSize] = shape.v;
  const tiling = forcedTiling ??
    (valueSize > TUNED_HEAD_SIZE ? DEFAULT_TILINGS.attention : attentionTilingFor(gpu.tilings, queries, heads));
  const headsPerKvHead = heads / kvHeads;
  const perQuery = (storage: Storage, vectorLength: number): View => ({
    storage,
    strides: [heads * vectorLength, headsPerKvHead * vectorLength, vectorLength],
    vectorLength,
  });
  const perKey = (storage: Storage, vectorLength: number): View => ({
    storage,
    layout: "blocks",
    strides: [0, vectorLength, 0, kvHeads * vectorLength],
    vectorLength,
  });
  const reads: Record<string, View> = {
    q: { ...perQuery(q, size), layout: "blocks" },
    k: perKey(k, size),
    v: perKey(v, valueSize),
  };
  if (sinks) reads.sinks = { storage: sinks, strides: [0, headsPerKvHead, 1] };
  if (mask) reads.mask = { storage: mask, layout: "blocks", strides: [keys, 0, 0, 1] };
  const chunks = channelChunksOf(Math.max(size, valueSize));
  using state = gpu.floats(2 * queries * heads);
  gpu.launch({
    axes: [
      { length: queries, step: TILE_MULTIPLE },
      { length: kvHeads },
      { length: headsPerKvHead },
      { length: keys, step: CHUNK, maxLength: MAX_KEYS / chunks, sequential: true },
    ],
    workgroups: ([queries, kvHeads, headsPerKvHead]) => Math.ceil(queries / tiling.queries) * kvHeads * headsPerKvHead,
    // A few queries take as long as a whole workgroup of them.
    cost: (size + valueSize) * Math.max(1, tiling.queries / queries),
    reads,
    writes: { out: perQuery(out, valueSize), state: perQuery(state, 2) },
    integers: {
      key_channels: size,
      channels: valueSize,
      past_keys: keys - queries,
      window: Math.min(shape.window ?? keys, keys),
    },
    floats: { scale: shape.scale },
    code: attentionCode(tiling, valueSize, mask !== undefined, sinks !== undefined),
  });
}
