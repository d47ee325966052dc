/** The forward pass of a `DeltaNet`. Each head has a state S, and each token makes it α S + k β (v − α Sᵀk)ᵀ and reads Sᵀq. */
import { range } from "../base/array.ts";
import { underPrefix } from "../base/records.ts";
import { counting, padded } from "../kernels/gradients_shapes.ts";
import type { Graph, Node, Operand } from "../kernels/graph.ts";
import type { Block, RecurrentState } from "./block.ts";
import { bareNorm } from "./norm.ts";
import type { DeltaNet } from "./sites.ts";

/** Tokens whose updates are solved for together. It is a power of two. */
const CHUNK = 64;
/** Added to the squared length of each query and key. */
const LENGTH_EPSILON = 1e-6;

/** The `output` `[tokens, heads · headSize]`, and the `memory` after these tokens. */
export function runDeltaNet(
  graph: Graph,
  net: DeltaNet,
  project: (linear: string) => Operand,
  { decoder, weights, memory, separateSequences: apart }: Block,
): { output: Operand; memory: RecurrentState } {
  const { keyHeads, keySize, heads, headSize } = net;
  const { taps, logRate, stepBias, gain } = underPrefix(`${net.name}.`, weights);
  const joined = project(net.joined);
  const [rows, channels] = joined.shape;
  const [tokens, sequences] = apart ? [1, rows] : [rows, 1];
  const fresh = graph.reshape(joined, [tokens, sequences, channels]);
  const earlier = net.taps - 1;
  const inputs = memory ? graph.concat([memory.inputs, fresh], 0) : padded(graph, fresh, 0, earlier, earlier + tokens);
  const byTap = graph.transpose(graph.reshape(taps, [channels, net.taps]));
  const taken = (tap: number): Node =>
    graph.mul(graph.slice(inputs, 0, tap, tap + tokens), graph.slice(byTap, 0, tap, tap + 1));
  const convolved = range(net.taps).map(taken).reduce((a, b) => graph.add(a, b));
  const mixed = graph.unary(net.activation, graph.reshape(convolved, joined.shape));

  const keyWidth = keyHeads * keySize;
  const [query, key] = [[0, 1 / keySize], [keyWidth, keySize ** -0.5]].map(([start, scale]) => {
    const own = graph.reshape(graph.slice(mixed, 1, start, start + keyWidth), [-1, keySize]);
    const unit = graph.mul(graph.norm(own, LENGTH_EPSILON / keySize), scale);
    return graph.concat(Array(heads / keyHeads).fill(unit), 1);
  });
  const logDecay = graph.mul(
    softplus(graph, graph.add(project(net.step), stepBias)),
    graph.unary("neg", graph.unary("exp", logRate)),
  );
  const byHead = (x: Operand): Node => graph.reshape(x, [tokens, sequences * heads, -1]);
  const { output, state } = deltaRule(graph, {
    query: byHead(query),
    key: byHead(key),
    value: byHead(graph.slice(mixed, 1, 2 * keyWidth, channels)),
    strength: byHead(graph.unary("sigmoid", project(net.strength))),
    logDecay: byHead(logDecay),
  }, memory?.state);
  const normed = graph.reshape(graph.mul(bareNorm(graph, decoder, output), gain), [-1, heads * headSize]);
  return {
    output: graph.mul(normed, graph.unary("silu", project(net.gate))),
    memory: { inputs: graph.slice(inputs, 0, tokens, tokens + earlier), state },
  };
}

function softplus(graph: Graph, x: Operand): Node {
  const rest = graph.unary("exp", graph.unary("neg", graph.unary("abs", x)));
  return graph.add(graph.binary("max", x, 0), graph.unary("log", graph.add(rest, 1)));
}

/**
 * The rule for inputs `[tokens, heads, size]`, in which β and ln α have the size 1. Within a chunk, what each token writes
 * follows from one triangular system, so only the state passes from chunk to chunk.
 */
export function deltaRule(
  graph: Graph,
  inputs: Record<"query" | "key" | "value" | "strength" | "logDecay", Node>,
  start?: Operand,
): { output: Node; state: Operand } {
  const [tokens, heads] = inputs.query.shape;
  const size = Math.min(CHUNK, 2 ** Math.ceil(Math.log2(tokens)));
  const chunks = Math.ceil(tokens / size);
  // All `[chunks · heads, size, any]`. The tokens that fill the last chunk neither write nor decay.
  const [q, k, v, beta, g] = [inputs.query, inputs.key, inputs.value, inputs.strength, inputs.logDecay].map((x) => {
    const whole = graph.reshape(padded(graph, x, 0, 0, chunks * size), [chunks, size, heads, -1]);
    return graph.reshape(graph.transpose(whole, [0, 2, 1, 3]), [chunks * heads, size, -1]);
  });
  const columns = counting(graph, size);
  const rows = graph.reshape(columns, [-1, 1]);
  const [below, above] = [graph.binary("less", columns, rows), graph.binary("less", rows, columns)];
  const summed = (x: Operand): Node => graph.matmul(graph.reshape(x, [-1, size]), graph.sub(1, below));

  // Each decay is summed from its own tokens. A difference of running sums would lose digits.
  const after = graph.mul(graph.reshape(g, [-1, 1, size]), above);
  const between = graph.transpose(graph.reshape(summed(after), after.shape), [0, 2, 1]);
  const decays = graph.mul(graph.unary("exp", between), graph.sub(1, above));
  const sinceStart = graph.unary("exp", graph.reshape(summed(g), g.shape));
  const untilEnd = graph.unary("exp", graph.reduce("sum", after));

  const strong = graph.mul(k, beta);
  const overlaps = graph.mul(graph.matmul(strong, k, { transposeB: true }), graph.mul(decays, below));
  const solve = unitLowerSolver(graph, overlaps, columns);
  const all = {
    values: solve(graph.mul(v, beta)),
    erasers: solve(graph.mul(strong, sinceStart)),
    scores: graph.mul(graph.matmul(q, k, { transposeB: true }), decays),
    queries: graph.mul(q, sinceStart),
    keys: graph.mul(k, untilEnd),
    kept: graph.slice(sinceStart, 1, size - 1, size),
  };
  let state = start;
  const outputs = range(chunks).map((chunk) => {
    const of = (name: keyof typeof all): Node => graph.slice(all[name], 0, chunk * heads, (chunk + 1) * heads);
    const written = state ? graph.sub(of("values"), graph.matmul(of("erasers"), state)) : of("values");
    const [own, added] = [graph.matmul(of("scores"), written), graph.matmul(of("keys"), written, { transposeA: true })];
    const output = state ? graph.add(own, graph.matmul(of("queries"), state)) : own;
    state = state ? graph.add(graph.mul(state, of("kept")), added) : added;
    return output;
  });
  return { output: graph.slice(graph.transpose(graph.concat(outputs, 1), [1, 0, 2]), 0, 0, tokens), state: state! };
}

/**
 * Multiplies by (I + A)⁻¹ for a batch of strictly lower A, whose columns `places` counts. The inverse grows from that of
 * ever larger blocks on the diagonal. The series in powers of A would cancel badly where keys are alike.
 */
function unitLowerSolver(graph: Graph, lower: Node, places: Node): (x: Node) => Node {
  const [size] = places.shape;
  if (size === 1) return (x) => x;
  const sameBlock = (length: number): Node => {
    const block = graph.unary("round", graph.div(graph.sub(places, (length - 1) / 2), length));
    return graph.binary("less", graph.unary("abs", graph.sub(graph.reshape(block, [-1, 1]), block)), 0.5);
  };
  let inverse = graph.sub(sameBlock(1), graph.mul(lower, sameBlock(2)));
  for (let length = 2; length < size; length *= 2) {
    const corners = graph.mul(lower, graph.sub(sameBlock(2 * length), sameBlock(length)));
    inverse = graph.sub(inverse, graph.matmul(inverse, graph.matmul(corners, inverse)));
  }
  return (x) => graph.matmul(inverse, x);
}
