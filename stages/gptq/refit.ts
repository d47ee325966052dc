import type { NdArray } from "../../base/array.ts";
import type { Backend } from "../../kernels/backend.ts";
import type { Operand } from "../../kernels/graph.ts";
import { uploadVector } from "../../kernels/matrices.ts";
import type { Tensor } from "../../kernels/tensor.ts";
import { compute, evaluate } from "../../kernels/transfer.ts";
import type { Grid, QuantizedWeight } from "../../models/grids/grid.ts";
import type { RefitTuning } from "../tuning.ts";
import { type Factored, roundInOrder } from "./gptq.ts";
import type { InputStatistics } from "./input_statistics.ts";

/**
 * Moves `weight` `[out, in]` toward the one that best gives the dense model's outputs from the quantized model's inputs,
 * W + α E Xᵀ H⁻¹, and rounds that by GPTQ. A `bias` then takes the mean error that is left.
 */
export async function refit(
  backend: Backend,
  { weight, bias }: { weight: Tensor; bias?: Tensor },
  grid: Grid,
  factored: Factored,
  { drift, coverage = 1, inOutputs, means }: Omit<InputStatistics, "hessian">,
  tuning: RefitTuning,
): Promise<QuantizedWeight> {
  const { factor, order, indices } = factored;
  using solved = await evaluate(backend, (graph) => graph.gather(drift!, indices));
  await factor.solve(solved);
  const places = new Float32Array(order.length);
  order.forEach((input, place) => places[input] = place);
  using back = uploadVector(backend, places);
  using step = await evaluate(backend, (graph) => graph.gather(solved, back));
  solved[Symbol.dispose]();
  using moved = await evaluate(backend, (graph) => {
    const change = inOutputs ? graph.transpose(step) : graph.matmul(weight, step, { transposeB: true });
    return graph.add(weight, graph.mul(change, tuning.stepSize / coverage));
  });
  step[Symbol.dispose]();
  const scales = await grid.fit(backend, moved, {
    signed: true,
    squared: tuning.scalesBySquaredError,
    importance: factored.importance,
  });
  const rounded = await roundInOrder(backend, moved, { grid, scales }, factored);
  if (!bias || !means) return rounded;

  using values = await grid.values(backend, rounded);
  const { corrected } = await compute(backend, (graph, put) => {
    const through = (x: NdArray, matrix: Operand): Operand => graph.matmul(put(x), matrix, { transposeB: true });
    const own = through(means.input, graph.sub(weight, values));
    const lacking = tuning.restoresMeans
      ? graph.add(inOutputs ? put(means.error) : through(means.error, weight), own)
      : own;
    return { corrected: graph.add(bias, graph.reshape(lacking, [-1])) };
  });
  return { ...rounded, bias: corrected };
}
