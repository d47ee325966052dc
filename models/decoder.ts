import type { NdArray } from "../base/array.ts";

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
  readonly activation: "silu" | "gelu" | "geluTanh";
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
}

/** The number of weights in the linear layers of one block. */
export function blockWeights({ hidden, intermediate, heads, kvHeads, headSize, gated }: Decoder): number {
  return hidden * (2 * (heads + kvHeads) * headSize + (gated ? 3 : 2) * intermediate);
}

/** The linear layers of a block, in the order of the forward pass. */
export const LINEARS = ["q", "k", "v", "o", "gate", "up", "down"] as const;

/** A linear layer of a block. */
export type Linear = typeof LINEARS[number];

/** The float types that a checkpoint may be stored in. */
export type FloatType = "f32" | "f16" | "bf16";

/**
 * A decoder and its tensors under family-independent names, read on demand. Weights are `[out, in]`, never fused.
 * A tensor that a model lacks is absent.
 *
 * - `embedding` `[vocabulary, hidden]`, `positions` `[context, hidden]`
 * - `blocks.N.LINEAR.weight` and `.bias`, for each of `LINEARS`
 * - `blocks.N.attentionNorm.gain` and `.bias`, `blocks.N.mlpNorm.gain` and `.bias`
 * - `blocks.N.qNorm.gain`, `blocks.N.kNorm.gain` `[headSize]`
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
}

/** About how many bytes one block's pass over a window holds at a time, besides the weights. */
export function passBytes({ hidden, intermediate }: Decoder, tokens: number): number {
  return 4 * tokens * (4 * intermediate + 6 * hidden);
}
