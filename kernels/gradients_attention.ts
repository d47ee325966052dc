import { spans } from "../base/array.ts";
import { counting, padded, repeated } from "./gradients_shapes.ts";
import type { Graph, Node } from "./graph.ts";
import { attentionOperands, type AttentionSettings } from "./operations.ts";

/** The attention probabilities are held for this many queries at a time, which bounds the memory. */
const QUERIES_PER_CHUNK = 128;
/** With more queries than this, the probabilities of all chunks together are too large to leave to chance. */
const MAX_UNORDERED_QUERIES = 1024;
/** Added to the score of a key that a query may not see. */
const MASKED = -1e30;

/**
 * The gradients of q, k, v and any sinks, given the gradient (`cotangent`) of the attention's `output`. As in
 * FlashAttention, the probabilities are computed again, for a chunk of queries at a time and only against the keys that
 * the chunk sees. Query heads that share a KV head are stacked as the rows of one product.
 */
export function attentionGradients(
  graph: Graph,
  settings: AttentionSettings,
  output: Node,
  cotangent: Node,
): Node[] {
  const { scale, window } = settings;
  const { q, k, v, sinks, mask } = attentionOperands(settings, output.operands);
  const [queries, heads, size] = q.shape;
  const [keys, kvHeads] = k.shape;
  const headsFirst = (x: Node): Node => graph.transpose(x, [1, 0, 2]);
  const allQueries = headsFirst(graph.mul(q, scale));
  const allKeys = headsFirst(k);
  const allValues = headsFirst(v);
  const allCotangents = headsFirst(cotangent);
  // The softmax's Jacobian subtracts Σₛ pₛ (g · vₛ), which equals g · output.
  const allMeans = headsFirst(graph.reduce("sum", graph.mul(cotangent, output)));
  const allSinks = sinks && repeated(graph, graph.reshape(sinks, [heads, 1, 1]), 1, queries);
  const positions = counting(graph, keys);

  const queryGradients: Node[] = [];
  const sinkTerms: Node[] = [];
  let keyGradient: Node | undefined;
  let valueGradient: Node | undefined;
  for (const [start, end] of spans(queries, QUERIES_PER_CHUNK)) {
    const firstPosition = start + keys - queries;
    const firstKey = Math.max(0, firstPosition + 1 - (window ?? Infinity));
    const endKey = firstPosition + end - start;
    const chunkOf = (x: Node): Node => graph.reshape(graph.slice(x, 1, start, end), [kvHeads, -1, x.shape[2]]);
    const mustWait = start > 0 && queries > MAX_UNORDERED_QUERIES;
    const inOrder = after(graph, mustWait ? [queryGradients.at(-1)!, keyGradient!, valueGradient!] : []);
    const query = chunkOf(allQueries);
    const key = graph.slice(inOrder(allKeys), 1, firstKey, endKey);
    const value = graph.slice(inOrder(allValues), 1, firstKey, endKey);

    const queryPositions = graph.slice(inOrder(positions), 0, firstPosition, endKey);
    let bias = causalBias(graph, queryPositions, graph.slice(positions, 0, firstKey, endKey), window);
    if (mask) bias = graph.add(bias, graph.slice(graph.slice(mask, 0, start, end), 1, firstKey, endKey));
    const products = graph.matmul(query, key, { transposeB: true }); // [kvHeads, group · chunk, visible keys]
    const scores = graph.reshape(
      graph.add(graph.reshape(products, [heads, -1]), graph.reshape(bias, [-1])),
      products.shape,
    );
    const sink = allSinks && chunkOf(allSinks);
    let peak = graph.reduce("max", scores);
    if (sink) peak = graph.binary("max", peak, sink);
    // The weights are not normalized. Dividing the cotangents by their totals instead is far less work.
    const weights = graph.unary("exp", graph.sub(scores, peak));
    const sinkWeight = sink && graph.unary("exp", graph.sub(sink, peak));
    let totals = graph.reduce("sum", weights);
    if (sinkWeight) totals = graph.add(totals, sinkWeight);
    const g = graph.div(chunkOf(allCotangents), totals);
    const mean = graph.div(chunkOf(allMeans), totals);
    const scoreGradient = graph.mul(weights, graph.sub(graph.matmul(g, value, { transposeB: true }), mean));
    // A sink's value is zero, so its score has only the subtracted mean.
    if (sinkWeight) sinkTerms.push(graph.reshape(graph.mul(sinkWeight, mean), [heads, -1]));

    /** Adds this chunk's part to the sum over the earlier chunks, which saw fewer keys. */
    const accumulate = (sum: Node | undefined, part: Node): Node => {
      const fromFirstKey = padded(graph, part, 1, firstKey, endKey);
      return sum ? graph.add(fromFirstKey, padded(graph, sum, 1, 0, endKey)) : fromFirstKey;
    };
    queryGradients.push(graph.reshape(graph.matmul(scoreGradient, key), [heads, -1, size]));
    keyGradient = accumulate(keyGradient, graph.matmul(scoreGradient, query, { transposeA: true }));
    valueGradient = accumulate(valueGradient, graph.matmul(weights, g, { transposeA: true }));
  }
  const queryGradient = graph.mul(headsFirst(graph.concat(queryGradients, 1)), scale);
  const gradients = [queryGradient, headsFirst(keyGradient!), headsFirst(valueGradient!)];
  if (!sinks) return gradients;
  const sinkGradient = graph.unary("neg", graph.reduce("sum", graph.concat(sinkTerms, 1)));
  return [...gradients, graph.reshape(sinkGradient, [heads])];
}

/**
 * Gives a function that leaves a value as it is, but makes it depend on the `earlier` ones. Without that, ONNX Runtime
 * computes q's gradient for all chunks first, and keeps the probabilities of all of them for k's and v's.
 */
function after(graph: Graph, earlier: readonly Node[]): (x: Node) => Node {
  if (earlier.length === 0) return (x) => x;
  const firstElements = earlier.map((x) => graph.slice(graph.reshape(x, [-1]), 0, 0, 1));
  const zero = graph.mul(firstElements.reduce((a, b) => graph.add(a, b)), 0);
  return (x) => graph.add(x, zero);
}

/** The causal mask `[queries, keys]` for the given positions: 0 where a query sees a key, and `MASKED` elsewhere. */
function causalBias(graph: Graph, queries: Node, keys: Node, window: number | null): Node {
  const distance = graph.sub(graph.reshape(queries, [-1, 1]), keys);
  const ahead = graph.binary("less", distance, 0);
  return graph.mul(window === null ? ahead : graph.add(ahead, graph.binary("less", window - 1, distance)), MASKED);
}
