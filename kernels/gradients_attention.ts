import { spans } from "../base/array.ts";
import { counting, padded } from "./gradients_shapes.ts";
import type { Graph, Node } from "./graph.ts";

/** Queries whose probabilities exist at a time. */
const CHUNK = 128;
const HIDDEN = -1e30;

/**
 * The cotangents of q, k and v, given that of the attention `output`. Its probabilities are computed again, a chunk of
 * queries at a time against only the keys that they see. Query heads that share a KV head are stacked as rows.
 */
export function attentionGradients(
  graph: Graph,
  { scale, window }: { scale: number; window: number | null },
  output: Node,
  cotangent: Node,
): [Node, Node, Node] {
  const [q, k, v, mask] = output.operands;
  const [[queries, heads, size], [keys, kvHeads]] = [q.shape, k.shape];
  const byHead = (x: Node): Node => graph.transpose(x, [1, 0, 2]);
  const [allQueries, allKeys, allValues, allCotangents] = [graph.mul(q, scale), k, v, cotangent].map(byHead);
  // Σₛ pₛ (g · vₛ), which the softmax's Jacobian subtracts, is g · output.
  const allMeans = byHead(graph.reduce("sum", graph.mul(cotangent, output)));
  const places = counting(graph, keys);

  const ofQueries: Node[] = [];
  let ofKeysAndValues: Node[] | undefined;
  for (const [start, end] of spans(queries, CHUNK)) {
    const position = start + keys - queries;
    const [first, last] = [Math.max(0, position + 1 - (window ?? Infinity)), position + end - start];
    const stacked = (x: Node): Node => graph.reshape(graph.slice(x, 1, start, end), [kvHeads, -1, x.shape[2]]);
    const [query, key, value] = [
      stacked(allQueries),
      ...[allKeys, allValues].map((x) => graph.slice(x, 1, first, last)),
    ];

    let bias = causalBias(graph, graph.slice(places, 0, position, last), graph.slice(places, 0, first, last), window);
    if (mask) bias = graph.add(bias, graph.slice(graph.slice(mask, 0, start, end), 1, first, last));
    const products = graph.matmul(query, key, { transposeB: true }); // [kvHeads, group · chunk, last − first]
    const scores = graph.reshape(
      graph.add(graph.reshape(products, [heads, -1]), graph.reshape(bias, [-1])),
      products.shape,
    );
    // The weights stay unnormalized: their totals divide the far smaller cotangents instead.
    const weights = graph.unary("exp", graph.sub(scores, graph.reduce("max", scores)));
    const totals = graph.reduce("sum", weights);
    const [g, mean] = [allCotangents, allMeans].map((x) => graph.div(stacked(x), totals));
    const ofScores = graph.mul(weights, graph.sub(graph.matmul(g, value, { transposeB: true }), mean));

    ofQueries.push(graph.reshape(graph.matmul(ofScores, key), [heads, -1, size]));
    const parts = [graph.matmul(ofScores, query, { transposeA: true }), graph.matmul(weights, g, { transposeA: true })];
    ofKeysAndValues = parts.map((part, i) => {
      const whole = padded(graph, part, 1, first, last);
      return ofKeysAndValues ? graph.add(whole, padded(graph, ofKeysAndValues[i], 1, 0, last)) : whole;
    });
  }
  const [ofKeys, ofValues] = ofKeysAndValues!.map(byHead);
  return [graph.mul(byHead(graph.concat(ofQueries, 1)), scale), ofKeys, ofValues];
}

/** `[queries, keys]`: 0 where the query at a position sees the key at a position, and `HIDDEN` elsewhere. */
function causalBias(graph: Graph, queries: Node, keys: Node, window: number | null): Node {
  const distance = graph.sub(graph.reshape(queries, [-1, 1]), keys);
  const ahead = graph.binary("less", distance, 0);
  return graph.mul(window === null ? ahead : graph.add(ahead, graph.binary("less", window - 1, distance)), HIDDEN);
}
