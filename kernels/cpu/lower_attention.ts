import { spans } from "../../base/array.ts";
import { attentionOperands, type AttentionSettings } from "../operations.ts";
import type { OnnxBuilder } from "./onnx_builder.ts";

/** The number of attention scores in one chunk of queries. It is about what the cores' caches hold. */
const CHUNK_SCORES = 600_000;
/** Added to the score of a key that a query must not see. */
const MASKED = -1e30;

/**
 * Lowers `Graph.attention`. Queries go in chunks, each against only the keys that it can see, which saves about half of
 * the products. The query heads that share a KV head are stacked as rows, so K and V are never repeated. ONNX
 * Runtime's fused attention is not used, because it would gain 7% at most.
 */
export function lowerAttention(
  onnx: OnnxBuilder,
  operands: readonly string[],
  [queries, heads, size]: readonly number[],
  [keys, kvHeads, valueSize]: readonly number[],
  settings: AttentionSettings,
): string {
  const { scale, window } = settings;
  const { q, k, v, sinks, mask } = attentionOperands(settings, operands);
  const chunkSize = queriesPerChunk(queries, keys, heads, kvHeads);
  const swapTokensAndHeads = (x: string): string => onnx.op("Transpose", [x], { perm: [1, 0, 2] });
  const keysByHead = swapTokensAndHeads(k); // [kvHeads, keys, size]
  const valuesByHead = swapTokensAndHeads(v); // [kvHeads, keys, valueSize]
  const queriesByHead = swapTokensAndHeads(q); // [heads, queries, size]
  // Without a sliding window, all queries of a chunk see the keys before it, so the stored mask leaves those out.
  const earlierKeys = Math.min(keys, window ?? 0);
  const causal = onnx.constant({
    data: causalMask(chunkSize, earlierKeys, window),
    shape: [chunkSize, earlierKeys + chunkSize],
  });

  const chunks = spans(queries, chunkSize).map(([start, end]) => {
    // The position of the chunk's first query among the keys, and the range of keys that the chunk can see.
    const position = start + keys - queries;
    const firstKey = Math.max(0, position + 1 - (window ?? Infinity));
    const endKey = position + end - start;

    const stackedQueries = onnx.reshape(onnx.slice(queriesByHead, 1, start, end), [kvHeads, -1, size]);
    const visibleKeys = onnx.slice(keysByHead, 1, firstKey, endKey);
    const scores = onnx.op("com.microsoft.FusedMatMul", [stackedQueries, visibleKeys], {
      transB: 1,
      alpha: { float: scale },
    });

    const firstColumn = firstKey - position + earlierKeys;
    let bias = onnx.submatrix(causal, [0, end - start], [Math.max(0, firstColumn), earlierKeys + end - start]);
    if (firstColumn < 0) bias = onnx.op("Pad", [bias, onnx.integers([0, -firstColumn, 0, 0])]);
    if (mask) bias = onnx.op("Add", [bias, onnx.submatrix(mask, [start, end], [firstKey, endKey])]);
    const maskedScores = onnx.op("Add", [onnx.reshape(scores, [heads, -1]), onnx.reshape(bias, [-1])]);

    const stackedScores = onnx.reshape(maskedScores, [kvHeads, -1, endKey - firstKey]);
    const weights = onnx.op("Softmax", [stackedScores]);
    const visibleValues = onnx.slice(valuesByHead, 1, firstKey, endKey);
    const attended = onnx.reshape(onnx.op("MatMul", [weights, visibleValues]), [heads, -1, valueSize]);
    return sinks ? onnx.op("Mul", [attended, shareOfKeys(onnx, stackedScores, weights, sinks, heads)]) : attended;
  });
  return swapTokensAndHeads(onnx.op("Concat", chunks, { axis: 1 }));
}

/**
 * The share `[heads, queries, 1]` of each query's attention that goes to the keys and not to the sink, given the
 * `weights` that the `scores` have without a sink. If the largest weight w has the score s, that share is
 * 1 / (1 + w · exp(sink − s)).
 */
function shareOfKeys(onnx: OnnxBuilder, scores: string, weights: string, sinks: string, heads: number): string {
  const largest = (x: string): string => onnx.reshape(onnx.op("ReduceMax", [x, onnx.integers([2])]), [heads, -1, 1]);
  const margin = onnx.op("Sub", [onnx.reshape(sinks, [heads, 1, 1]), largest(scores)]);
  const oddsOfSink = onnx.op("Mul", [largest(weights), onnx.op("Exp", [margin])]);
  return onnx.op("Reciprocal", [onnx.op("Add", [oddsOfSink, onnx.scalar(1)])]);
}

/** All queries if they fit in one chunk, and otherwise a power of two. */
function queriesPerChunk(queries: number, keys: number, heads: number, kvHeads: number): number {
  const floorToPowerOfTwo = (x: number): number => 2 ** Math.floor(Math.log2(x));
  // Even if the scores then exceed the cache, a product gets at least 32 queries and about 128 stacked rows.
  const minQueries = Math.max(32, 128 / floorToPowerOfTwo(heads / kvHeads));
  const preferred = Math.max(minQueries, CHUNK_SCORES / heads / keys);
  return preferred >= queries ? queries : floorToPowerOfTwo(preferred);
}

/**
 * The causal mask `[rows, keys + rows]` for `rows` queries, of which the first has position `keys`.
 */
function causalMask(rows: number, keys: number, window: number | null): Float32Array {
  const width = keys + rows;
  const mask = new Float32Array(rows * width).fill(MASKED);
  for (let row = 0; row < rows; row++) {
    const end = keys + row + 1;
    mask.fill(0, row * width + Math.max(0, end - (window ?? Infinity)), row * width + end);
  }
  return mask;
}
