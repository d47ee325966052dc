import type { NdArray } from "../../base/array.ts";
import { inversePermutation } from "../../base/permutation.ts";
import type { Backend } from "../../kernels/backend.ts";
import type { Operand } from "../../kernels/graph.ts";
import { uploadVector } from "../../kernels/matrices.ts";
import type { Tensor } from "../../kernels/tensor.ts";
import { compute, evaluate } from "../../kernels/transfer.ts";
import type { Grid, QuantizedWeight } from "../../models/grids/grid.ts";
import type { RefitTuning } from "../tuning.ts";
import { type Factored, roundInOrder } from "./gptq.ts";
import type { InputStatistics } from "./input_statistics.ts";
import { roundWithRowFeedback, type RowFeedback } from "./row_feedback.ts";

/**
 * Refit moves a `weight` `[out, in]` toward the one that best gives the dense model's outputs from the quantized
 * model's inputs X, and then rounds it by GPTQ. With the outputs' errors E, the moved weight is W + α E Xᵀ H⁻¹, a share
 * α of the least-squares step. If the layer has a `bias`, that absorbs the mean error which is left.
 */
export async function refit(
  backend: Backend,
  { weight, bias }: { weight: Tensor; bias?: Tensor },
  grid: Grid,
  factored: Factored,
  { drift, coverage = 1, inOutputs, means }: Omit<InputStatistics, "hessian">,
  tuning: RefitTuning,
  rowFeedback?: RowFeedback,
): Promise<QuantizedWeight> {
  using solution = await solveByHessian(backend, factored, drift!);
  using moved = await evaluate(backend, (graph) => {
    const step = inOutputs ? graph.transpose(solution) : graph.matmul(weight, solution, { transposeB: true });
    return graph.add(weight, graph.mul(step, tuning.stepSize / coverage));
  });
  solution[Symbol.dispose]();
  const search = { signed: true, squared: tuning.scalesBySquaredError, importance: factored.importance };
  const rounded = await roundWithRowFeedback(backend, moved, rowFeedback, async (rows) => {
    const scales = await grid.fit(backend, rows, search);
    return await roundInOrder(backend, rows, { grid, scales }, factored);
  });
  if (!bias || !means) return rounded;

  using values = await grid.values(backend, rounded);
  const { corrected } = await compute(backend, (graph, put) => {
    const project = (x: NdArray, matrix: Operand): Operand => graph.matmul(put(x), matrix, { transposeB: true });
    let meanError = project(means.input, graph.sub(weight, values));
    if (tuning.restoresMeans) {
      const fromEarlierLayers = inOutputs ? put(means.error) : project(means.error, weight);
      meanError = graph.add(fromEarlierLayers, meanError);
    }
    return { corrected: graph.add(bias, graph.reshape(meanError, [-1])) };
  });
  return { ...rounded, bias: corrected };
}

/** H⁻¹ times `matrix`. The factor has the inputs in its own order, so the rows are permuted there and back. */
async function solveByHessian(backend: Backend, { factor, order, indices }: Factored, matrix: Tensor): Promise<Tensor> {
  using permuted = await evaluate(backend, (graph) => graph.gather(matrix, indices));
  await factor.solve(permuted);
  using inverseIndices = uploadVector(backend, inversePermutation(order));
  return await evaluate(backend, (graph) => graph.gather(permuted, inverseIndices));
}
