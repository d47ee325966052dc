/**
 * The graphs that sum the diagonal of the Fisher information over one window. For a linear layer with inputs x, whose
 * outputs have the gradients g, that diagonal is the mean of gᵢ² xⱼ². Only its sums along rows and columns are kept.
 */
import type { Graph, Operand } from "../../kernels/graph.ts";
import type { ExpertGradients } from "../../models/expert_layer.ts";

/** A layer's input and the gradient of its output, with a row for each token. */
type LinearGradients = ExpertGradients["linears"];

/**
 * For each layer, the sums along its `rows` and its `columns`. They leave out the inputs' mean and the window's first
 * token. Those are large, but each lies in one direction, in which GPTQ avoids errors almost for free.
 */
export function fisherSums(graph: Graph, linears: LinearGradients): Record<string, Operand> {
  const results: Record<string, Operand> = {};
  const inputSquares = new Map<Operand, Operand>();
  for (const [name, { input, gradient }] of Object.entries(linears)) {
    const x2 = inputSquares.getOrInsertComputed(input, () => centredSquares(graph, input));
    const g2 = squares(graph, gradient);
    results[`${name}.rows`] = meanRow(graph, graph.mul(g2, graph.reduce("sum", x2)));
    results[`${name}.columns`] = meanRow(graph, graph.mul(x2, graph.reduce("sum", g2)));
  }
  return results;
}

/**
 * Like `fisherSums`, with each token's gradient multiplied by its entry of `factors` `[tokens, 1]`, and with more:
 *
 * - `steadyRows` and `steadyColumns` are the two parts that `fisherSums` leaves out. An error along the mean input is
 *   the same at every token, so its gradients add up before they are squared.
 * - `squares` is the inputs' mean square.
 * - `heads` `[heads, rowsPerHead, rowsPerHead]` is the mean of ‖x‖² g gᵀ in each head, for the layers in `headCounts`.
 *
 * `later` `[tokens, 1]` is 0 for the first token and 1 for the others. The sums over the tokens are matrix products,
 * which read the large activations only once.
 */
export function guidingSums(
  graph: Graph,
  linears: LinearGradients,
  { factors, later }: Record<"factors" | "later", Operand>,
  headCounts: ReadonlyMap<string, number>,
): Record<string, Operand> {
  const [tokens] = later.shape;
  const weightedSum = (weights: Operand, x: Operand): Operand => graph.matmul(weights, x, { transposeA: true });
  const square = (x: Operand): Operand => graph.mul(x, x);
  const firstRow = (x: Operand): Operand => graph.slice(x, 0, 0, 1);
  const meanWeights = graph.div(later, Math.max(1, tokens - 1));
  const laterFactors = graph.mul(factors, later);
  const fisherWeights = graph.mul(square(factors), meanWeights);

  const results: Record<string, Operand> = {};
  const byInput = new Map<Operand, Record<"x2" | "rowWeights" | "steadyX2" | "meanSquares", Operand>>();
  for (const [name, { input, gradient }] of Object.entries(linears)) {
    const { x2, rowWeights, steadyX2, meanSquares } = byInput.getOrInsertComputed(input, () => {
      const mean = weightedSum(meanWeights, input);
      const x2 = square(graph.sub(input, mean));
      return {
        x2,
        rowWeights: graph.mul(graph.reduce("sum", x2), fisherWeights),
        steadyX2: square(graph.concat([mean, firstRow(input)], 0)),
        meanSquares: graph.add(weightedSum(meanWeights, x2), square(mean)),
      };
    });
    const g2 = square(gradient);
    const steadyG2 = graph.div(
      square(graph.concat([weightedSum(laterFactors, gradient), firstRow(gradient)], 0)),
      tokens,
    );
    results[`${name}.rows`] = weightedSum(rowWeights, g2);
    results[`${name}.columns`] = weightedSum(graph.mul(graph.reduce("sum", g2), fisherWeights), x2);
    results[`${name}.steadyRows`] = weightedSum(graph.reduce("sum", steadyX2), steadyG2);
    results[`${name}.steadyColumns`] = weightedSum(graph.reduce("sum", steadyG2), steadyX2);
    results[`${name}.squares`] = meanSquares;
    if (!headCounts.has(name)) continue;
    const weighted = graph.mul(gradient, graph.unary("sqrt", rowWeights));
    const byHead = graph.transpose(graph.reshape(weighted, [tokens, headCounts.get(name)!, -1]), [1, 0, 2]);
    results[`${name}.heads`] = graph.matmul(byHead, byHead, { transposeA: true });
  }
  return results;
}

/**
 * For each layer of some experts, its `columns` and the `total` of its `Sensitivity`, summed over their tokens in a
 * window. As in the other layers, the window's first token is left out and each expert's inputs are centred.
 */
export function expertFisherSums(
  graph: Graph,
  { weights, positions, linears, sumByExpert, spread }: ExpertGradients,
): Record<string, Operand> {
  const counted = graph.binary("less", 0, positions);
  const count = graph.binary("max", sumByExpert(counted), 1);
  // An expert may have few tokens, so their variance about their own mean needs Bessel's correction.
  const tokenWeights = graph.mul(counted, spread(graph.div(count, graph.binary("max", graph.sub(count, 1), 1))));
  const results: Record<string, Operand> = {};
  for (const [name, { input, gradient }] of Object.entries(linears)) {
    const mean = graph.div(sumByExpert(graph.mul(input, counted)), count);
    const centred = graph.sub(input, spread(mean));
    const x2 = graph.mul(graph.mul(centred, centred), tokenWeights);
    const g2 = graph.mul(gradient, gradient);
    const rows = graph.reshape(sumByExpert(graph.mul(g2, graph.reduce("sum", x2))), [1, -1]);
    results[`${name}.total`] = weightedEnergy(graph, rows, weights[`${name}.weight`]);
    results[`${name}.columns`] = graph.reduce("sum", graph.mul(x2, graph.reduce("sum", g2)), 0);
  }
  return results;
}

/** For each layer of one expert, the `squares` of its inputs, summed over the expert's tokens in a window. */
export function expertSquares(graph: Graph, { positions, linears }: ExpertGradients): Record<string, Operand> {
  const isToken = graph.binary("less", -1, positions);
  return Object.fromEntries(
    Object.entries(linears).map(([name, { input }]) => [
      `${name}.squares`,
      graph.matmul(isToken, graph.mul(input, input), { transposeA: true }),
    ]),
  );
}

/** The sum of the squared lengths of a weight's rows, each multiplied by its entry of `rowWeights` `[1, rows]`. */
function weightedEnergy(graph: Graph, rowWeights: Operand, weight: Operand): Operand {
  return graph.matmul(rowWeights, graph.reduce("sum", graph.mul(weight, weight)));
}

/** The squares of all rows but a window's first. */
export function squares(graph: Graph, x: Operand): Operand {
  const counted = withoutFirstToken(graph, x);
  return graph.mul(counted, counted);
}

/** The squares of those rows about their mean. */
export function centredSquares(graph: Graph, x: Operand): Operand {
  return squares(graph, graph.sub(x, meanRow(graph, withoutFirstToken(graph, x))));
}

/** The mean of the rows, `[1, width]`. */
export function meanRow(graph: Graph, x: Operand): Operand {
  return graph.div(graph.reduce("sum", x, 0), x.shape[0]);
}

/** Drops a window's first token, unless it is the only one. */
function withoutFirstToken(graph: Graph, x: Operand): Operand {
  return x.shape[0] > 1 ? graph.slice(x, 0, 1, x.shape[0]) : x;
}
