import { spans } from "../../base/array.ts";
import type { OnnxBuilder } from "./onnx_builder.ts";

/** Scores of one chunk of queries, in floats: about what the cores' caches hold. */
const CHUNK_SCORES = 600_000;
const HIDDEN = -1e30;

/**
 * Attention in chunks of queries, each against only the keys that it can see: about half the products of the full
 * square. The query heads that share a KV head are stacked as rows, so K and V are never repeated.
 */
export function lowerAttention(
  onnx: OnnxBuilder,
  [q, k, v, mask]: readonly string[],
  [queries, heads, size]: readonly number[],
  [keys, kvHeads]: readonly number[],
  { scale, window }: { scale: number; window: number | null },
): string {
  const group = heads / kvHeads;
  const chunk = Math.min(queries, Math.max(128 / 2 ** Math.floor(Math.log2(group)), 32, CHUNK_SCORES / heads / keys));
  const step = chunk >= queries ? queries : 2 ** Math.floor(Math.log2(chunk));
  const byHead = (x: string): string => onnx.op("Transpose", [x], { perm: [1, 0, 2] });
  const [keysByHead, valuesByHead] = [byHead(k), byHead(v)]; // [kvHeads, keys, size]
  const queriesByHead = byHead(q); // [heads, queries, size]
  const causal = onnx.constant({ data: causalMask(step, keys, window), shape: [step, keys + step] });

  const pieces = spans(queries, step).map(([start, end]) => {
    const position = start + keys - queries;
    const [first, last] = [Math.max(0, position + 1 - (window ?? Infinity)), position + end - start];
    const stacked = onnx.reshape(onnx.slice(queriesByHead, 1, start, end), [kvHeads, -1, size]);
    const scores = onnx.op("com.microsoft.FusedMatMul", [stacked, onnx.slice(keysByHead, 1, first, last)], {
      transB: 1,
      alpha: { float: scale },
    });
    let bias = onnx.slice(onnx.slice(causal, 0, 0, end - start), 1, keys - position + first, keys - position + last);
    if (mask) bias = onnx.op("Add", [bias, onnx.slice(onnx.slice(mask, 0, start, end), 1, first, last)]);
    const masked = onnx.op("Add", [onnx.reshape(scores, [heads, -1]), onnx.reshape(bias, [-1])]);
    const weights = onnx.op("Softmax", [onnx.reshape(masked, [kvHeads, -1, last - first])]);
    return onnx.reshape(onnx.op("MatMul", [weights, onnx.slice(valuesByHead, 1, first, last)]), [heads, -1, size]);
  });
  return byHead(onnx.op("Concat", pieces, { axis: 1 }));
}

/** The mask of `rows` queries, the first of which stands at column `keys`. Every chunk's mask is a slice of it. */
function causalMask(rows: number, keys: number, window: number | null): Float32Array {
  const width = keys + rows;
  const mask = new Float32Array(rows * width).fill(HIDDEN);
  for (let row = 0; row < rows; row++) {
    const end = keys + row + 1;
    mask.fill(0, row * width + Math.max(0, end - (window ?? Infinity)), row * width + end);
  }
  return mask;
}
