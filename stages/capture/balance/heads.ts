/** The parts of attention's balance that the folded and the online balance share. */
import { type Matrix, type NdArray, range, stackRows } from "../../../base/array.ts";
import { addScaled } from "../../../kernels/linalg/mod.ts";
import type { Rope } from "../../../models/decoder.ts";
import type { HeadShape } from "../../../models/mixers/attention.ts";
import type { BalanceTuning } from "../../tuning.ts";
import { headBalance } from "./closed_forms.ts";

/**
 * Computes the best full matrix T for each head, from the head's second moment and the WᵀW of what reads it. Returns
 * the matrices T as `forward` and T⁻ᵀ as `dual`, both `[heads, headSize, headSize]`.
 */
export function fitHeads(
  moments: readonly Matrix[],
  grams: readonly Matrix[],
  { headPower }: BalanceTuning,
): Record<"forward" | "dual", NdArray> {
  const balances = moments.map((moment, head) => headBalance(moment, grams[head], headPower));
  const stackSide = (side: "forward" | "dual"): NdArray => ({
    data: stackRows(balances.map((balance) => balance[side].data), moments[0].data.length).data,
    shape: [moments.length, ...moments[0].shape],
  });
  return { forward: stackSide("forward"), dual: stackSide("dual") };
}

/** Adds up matrices of the same shape. */
export function sumMatrices(matrices: readonly Matrix[]): Matrix {
  return matrices.reduce((sum, matrix) => addScaled(sum, matrix, 1));
}

/** Takes a matrix for each query head, and gives for each KV head the sum over the query heads that share it. */
export function sumByKvHead(matrices: readonly Matrix[], { heads, kvHeads }: HeadShape): Matrix[] {
  const groupSize = heads / kvHeads;
  return range(kvHeads).map((kvHead) => sumMatrices(matrices.slice(kvHead * groupSize, (kvHead + 1) * groupSize)));
}

/**
 * Takes a value for each channel of a head, and gives both channels of each RoPE pair their average. A diagonal
 * commutes with RoPE only if it is equal on the two channels that are rotated together.
 */
export function averageRopePairs(values: readonly number[], rope: Rope | null): number[] {
  const pairs = rope?.frequencies.length ?? 0;
  return values.map((value, channel) => {
    if (channel >= 2 * pairs) return value;
    const pair = channel % pairs;
    return (values[pair] + values[pair + pairs]) / 2;
  });
}
