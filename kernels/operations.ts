import type { Tensor } from "./tensor.ts";

/**
 * Element-wise functions of one operand. `gelu` is the exact form; `round` sends ties to even; `sign(0)` is 0. `binade`
 * gives the largest power of two up to |x|, for |x| from 2^−100 to 2^100, and 0 for 0.
 */
export type Unary =
  | "neg"
  | "abs"
  | "sign"
  | "round"
  | "binade"
  | "sqrt"
  | "exp"
  | "log"
  | "erf"
  | "tanh"
  | "sigmoid"
  | "silu"
  | "gelu"
  | "geluTanh";

/** Element-wise functions of two operands, which broadcast as in NumPy. `less` gives 1 or 0. */
export type Binary = "add" | "sub" | "mul" | "div" | "min" | "max" | "less";

/** Reductions over one axis, which stays with length 1. `argmax` gives the first index, as a float. */
export type Reduction = "sum" | "min" | "max" | "argmax" | "logSumExp";

/**
 * The dynamic quantizer of activations, K and V, with one range per vector. With top = `topCode`:
 * low = clip · min(0, x), high = clip · max(0, x), scale = max((high − low) / top, `SMALLEST_SCALE`),
 * zero = round(−low / scale), and x becomes (clamp(round(x / scale) + zero, 0, top) − zero) · scale.
 */
export interface Quantizer {
  readonly bits: number;
  readonly clip: number;
  /** If present, low and high go no further from x's mean than this many standard deviations, unless to include 0. */
  readonly clipStdDevs?: number;
  /**
   * Whether high = −low = clip · max |x|, as in vLLM's kernels. With 4 bits the scale is then max |x| / 7, and the codes
   * less their zero point run from −7 to 7.
   */
  readonly symmetric?: true;
}

/** A quantizer's highest code. A symmetric one leaves one code unused, so that zero lies in the middle. */
export function topCode({ bits, symmetric }: Quantizer): number {
  return 2 ** bits - (symmetric ? 2 : 1);
}

/** The bits of the magnitude of a code less its zero point. With up to 7, that difference fits an int8. */
export function magnitudeBits({ bits, symmetric }: Quantizer): number {
  return symmetric ? bits - 1 : bits;
}

/** A text that is equal for two quantizers only if they round alike. */
export function quantizerId({ bits, clip, clipStdDevs, symmetric }: Quantizer): string {
  return [bits, clip, clipStdDevs, symmetric].join("/");
}

/** Keeps the quantizer from dividing by zero on a vector of zeros. */
export const SMALLEST_SCALE = 1e-30;

/**
 * Allows a back end to multiply by Strassen's method, in which the rounding errors of one row depend on its neighbour.
 * The rows of the left factor should therefore have similar norms. They form windows, which are never mixed.
 * The right factor must not change afterwards, because the back end may keep sums of its parts until it is disposed.
 */
export interface RowMixing {
  /** The rows in each window. It must be even. */
  readonly windowLength: number;
  /** The results of this many rows at the start of each window must depend on no other row. */
  readonly isolatedRows: number;
}

/**
 * Host code that makes a new tensor from others. Unlike a graph, it may read their values to decide what to compute.
 */
export type Routine = (operands: readonly Tensor[]) => Promise<Tensor>;

/** The backward function of a `Routine`, like that of a custom function in PyTorch's autograd. */
export interface RoutineGradient {
  /** How many of the operands have a gradient. They come first, and are matrices with equally many rows. */
  readonly operandCount: number;
  /** Takes the gradient of the result and then all operands. Returns the operands' gradients side by side. */
  readonly routine: Routine;
}

/** The settings of `Graph.attention`. */
export interface AttentionSettings {
  readonly scale: number;
  readonly window: number | null;
  readonly hasSinks?: boolean;
}

/** Names the operands of attention, of which the sinks and the mask may each be absent. */
export function attentionOperands<Value>(
  { hasSinks }: AttentionSettings,
  [q, k, v, ...rest]: readonly Value[],
): { q: Value; k: Value; v: Value; sinks?: Value; mask?: Value } {
  return hasSinks ? { q, k, v, sinks: rest[0], mask: rest[1] } : { q, k, v, mask: rest[0] };
}

/** What a node computes. `Graph` documents each operation's operands. */
export type Operation =
  | { readonly kind: "input" }
  | { readonly kind: "scalar"; readonly value: number }
  | { readonly kind: "unary"; readonly fn: Unary }
  | { readonly kind: "binary"; readonly fn: Binary }
  | { readonly kind: "reduce"; readonly fn: Reduction; readonly axis: number }
  | { readonly kind: "reshape"; readonly target: readonly number[] }
  | { readonly kind: "transpose"; readonly order: readonly number[] }
  | { readonly kind: "slice"; readonly axis: number; readonly start: number; readonly end: number }
  | { readonly kind: "concat"; readonly axis: number }
  | { readonly kind: "gather" }
  | { readonly kind: "largest" }
  | { readonly kind: "choice" }
  | { readonly kind: "call"; readonly routine: Routine; readonly gradient?: RoutineGradient }
  | { readonly kind: "matmul"; readonly transposeA: boolean; readonly transposeB: boolean; readonly mixing?: RowMixing }
  | { readonly kind: "norm"; readonly centred: boolean; readonly epsilon: number }
  | { readonly kind: "rope" }
  | ({ readonly kind: "attention" } & AttentionSettings)
  | { readonly kind: "hadamard" }
  | ({ readonly kind: "quantize" } & Quantizer)
  | ({ readonly kind: "integerMatmul" } & Quantizer);
