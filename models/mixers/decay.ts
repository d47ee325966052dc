/** The decay of a recurrent state, which the delta net and Mamba-2 compute alike. */
import { counting } from "../../kernels/gradients_shapes.ts";
import type { Graph, Node, Operand } from "../../kernels/graph.ts";

/** The factors by which a state decays within each chunk of a batch. */
export interface ChunkDecays {
  /** `[chunks, size, size]`: in row i and column j, the decay after step j up to step i. It is 0 if j is later. */
  readonly between: Node;
  /** `[chunks, size, 1]`: the decay from the start of the chunk up to each step, which is included. */
  readonly sinceStart: Node;
  /** `[chunks, size, 1]`: the decay after each step up to the end of the chunk. */
  readonly untilEnd: Node;
}

/** Computes ln(1 + eˣ) as max(x, 0) + ln(1 + e^−|x|), which cannot overflow. It gives a token's time step. */
export function softplus(graph: Graph, x: Operand): Node {
  const exponential = graph.unary("exp", graph.unary("neg", graph.unary("abs", x)));
  return graph.add(graph.binary("max", x, 0), graph.unary("log", graph.add(exponential, 1)));
}

/** The logarithm of the decay in a time step, for a rate that transformers stores as `A_log`. */
export function logDecayIn(graph: Graph, timeStep: Operand, logRate: Operand): Node {
  return graph.mul(timeStep, graph.unary("neg", graph.unary("exp", logRate)));
}

/** Takes the logarithm `[chunks, size, 1]` of the decay at each step, and gives the decays over runs of steps. */
export function chunkDecays(graph: Graph, logDecay: Operand): ChunkDecays {
  const [, size] = logDecay.shape;
  const columnIndices = counting(graph, size);
  const rowIndices = graph.reshape(columnIndices, [-1, 1]);
  const belowDiagonal = graph.binary("less", columnIndices, rowIndices);
  const aboveDiagonal = graph.binary("less", rowIndices, columnIndices);
  const cumulativeSum = (x: Operand): Node =>
    graph.reshape(graph.matmul(graph.reshape(x, [-1, size]), graph.sub(1, belowDiagonal)), x.shape);

  // The decay between two steps is summed over just the steps between them, since a difference of two running sums
  // would lose digits. Row i of `laterLogDecays` holds the logarithms of the steps after step i.
  const laterLogDecays = graph.mul(graph.reshape(logDecay, [-1, 1, size]), aboveDiagonal);
  const logDecayBetween = graph.transpose(cumulativeSum(laterLogDecays), [0, 2, 1]);
  return {
    between: graph.mul(graph.unary("exp", logDecayBetween), graph.sub(1, aboveDiagonal)),
    sinceStart: graph.unary("exp", cumulativeSum(logDecay)),
    untilEnd: graph.unary("exp", graph.reduce("sum", laterLogDecays)),
  };
}
