import { type NdArray, range } from "../base/array.ts";
import { withPrefix } from "../base/records.ts";
import type { Backend } from "../kernels/backend.ts";
import type { Tensors } from "../kernels/tensor.ts";
import { uploadAll } from "../kernels/transfer.ts";
import type { Decoder } from "./decoder.ts";
import { ropeTables } from "./rope.ts";

/**
 * Uploads RoPE's cosines and sines at some `positions` of a sequence of `length` tokens, in the form of
 * `Block.positions`, and any `queryScales`. The result is empty for a model without RoPE.
 */
export function loadPositions(
  backend: Backend,
  decoder: Decoder,
  length: number,
  positions: ArrayLike<number> = range(length),
): Tensors {
  const { rope, localRope, queryScaling } = decoder;
  const tables: Record<string, NdArray> = {};
  if (rope) Object.assign(tables, ropeTables(rope, positions, length));
  if (localRope) Object.assign(tables, withPrefix("local.", ropeTables(localRope, positions, length)));
  if (queryScaling) tables.queryScales = queryScales(queryScaling, positions);
  return uploadAll(backend, tables);
}

/** The factor `[positions, 1, 1]` on the queries at each position. */
function queryScales({ beta, step }: NonNullable<Decoder["queryScaling"]>, positions: ArrayLike<number>): NdArray {
  const data = Float32Array.from(positions, (position) => 1 + beta * Math.log(1 + Math.floor(position / step)));
  return { data, shape: [data.length, 1, 1] };
}
