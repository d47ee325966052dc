/** The short causal convolution that recurrent mixers apply to each channel along the tokens. */
import { range } from "../../base/array.ts";
import { padded } from "../../kernels/gradients_shapes.ts";
import type { Graph, Node, Operand } from "../../kernels/graph.ts";
import type { EarlierTokens } from "./mixer.ts";

/** Says how many sequences the `rows` of a pass belong to, and how many tokens each of those has. */
export function sequencesIn(rows: number, { separateSequences }: EarlierTokens): { tokens: number; sequences: number } {
  return separateSequences ? { tokens: 1, sequences: rows } : { tokens: rows, sequences: 1 };
}

/**
 * Convolves each channel of `x` `[rows, channels]` with its row of `kernel` `[channels, 1, kernel size]`, and adds any
 * `bias`. It also returns the last inputs `[kernel size − 1, sequences, channels]`, which the mixer must put into its
 * state as `lastInputs`. They are the earlier tokens of the next step. Before a sequence starts, those are zeros.
 */
export function causalConvolution(
  graph: Graph,
  x: Operand,
  { kernel, bias }: { kernel: Operand; bias?: Operand },
  earlier: EarlierTokens,
): { output: Node; lastInputs: Node } {
  const [rows, channels] = x.shape;
  const kernelSize = kernel.shape.at(-1)!;
  const history = kernelSize - 1;
  const { tokens, sequences } = sequencesIn(rows, earlier);
  const newInputs = graph.reshape(x, [tokens, sequences, channels]);
  const inputs = earlier.recurrentState
    ? graph.concat([earlier.recurrentState.lastInputs, newInputs], 0)
    : padded(graph, newInputs, 0, history, history + tokens);

  const kernelByOffset = graph.transpose(graph.reshape(kernel, [channels, kernelSize]));
  const terms = range(kernelSize).map((offset) => {
    const shifted = graph.slice(inputs, 0, offset, offset + tokens);
    return graph.mul(shifted, graph.slice(kernelByOffset, 0, offset, offset + 1));
  });
  const convolved = graph.reshape(terms.reduce((a, b) => graph.add(a, b)), x.shape);
  return {
    output: bias ? graph.add(convolved, bias) : convolved,
    lastInputs: graph.slice(inputs, 0, tokens, tokens + history),
  };
}
