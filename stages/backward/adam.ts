/** The Adam optimizer, as PyTorch's without weight decay. Its arithmetic runs on the back end. */
import type { NdArray } from "../../base/array.ts";
import { mapValues, underPrefix, withPrefix } from "../../base/records.ts";
import type { Backend } from "../../kernels/backend.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import { compute } from "../../kernels/transfer.ts";

// These three are the defaults of `torch.optim.Adam`.
const BETA1 = 0.9;
const BETA2 = 0.999;
const EPSILON = 1e-8;

/**
 * Three arrays for each parameter: `value.NAME` is the parameter, `mean.NAME` is the moving average of its gradient,
 * and `square.NAME` is that of its squared gradient. Checkpoints store the arrays under these names.
 */
export type AdamState = Record<string, NdArray>;

/** How one parameter is updated. */
export interface UpdateRule {
  readonly learningRate: number;
  /** If present, the parameter is clamped to at least this value after each step. */
  readonly minimum?: number;
}

/** Returns the state before the first step, in which both moving averages are zero. */
export function startAdam(parameters: Record<string, NdArray>): AdamState {
  const zeros = mapValues(parameters, ({ data, shape }) => ({ data: new Float32Array(data.length), shape }));
  return { ...withPrefix("value.", parameters), ...withPrefix("mean.", zeros), ...withPrefix("square.", zeros) };
}

/** Returns the current values of the parameters, by name. */
export function parametersOf(state: AdamState): Record<string, NdArray> {
  return underPrefix("value.", state);
}

/** Takes a gradient for every parameter, and returns the state after step number `step`. Steps count from 1. */
export function adamStep(
  backend: Backend,
  state: AdamState,
  gradients: Record<string, NdArray>,
  step: number,
  ruleFor: (parameter: string) => UpdateRule,
): Promise<AdamState> {
  return compute<string>(backend, (graph, put) => {
    // The bias corrections change with every step. As constants, they would make the back end compile the graph again.
    const meanCorrection = put({ data: Float32Array.of(1 - BETA1 ** step), shape: [1] });
    const squareCorrection = put({ data: Float32Array.of(1 - BETA2 ** step), shape: [1] });
    const nextState: Record<string, Operand> = {};
    for (const [name, gradient] of Object.entries(mapValues(gradients, put))) {
      const { learningRate, minimum } = ruleFor(name);
      const mean = movingAverage(graph, put(state[`mean.${name}`]), gradient, BETA1);
      const correctedMean = graph.div(mean, meanCorrection);
      const square = movingAverage(graph, put(state[`square.${name}`]), graph.mul(gradient, gradient), BETA2);
      const correctedSquare = graph.div(square, squareCorrection);
      const denominator = graph.add(graph.unary("sqrt", correctedSquare), EPSILON);
      const update = graph.mul(graph.div(correctedMean, denominator), learningRate);
      const value = graph.sub(put(state[`value.${name}`]), update);
      nextState[`mean.${name}`] = mean;
      nextState[`square.${name}`] = square;
      nextState[`value.${name}`] = minimum === undefined ? value : graph.binary("max", value, minimum);
    }
    return nextState;
  });
}

function movingAverage(graph: Graph, average: Operand, latest: Operand, beta: number): Operand {
  return graph.add(graph.mul(average, beta), graph.mul(latest, 1 - beta));
}
