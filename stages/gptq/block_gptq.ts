/**
 * GPTQ that chooses each block's scales when it comes to that block. A search picks scales under which the weights
 * happen to lie near levels. Plain GPTQ loses that gain, because it moves the weights after the search.
 */
import { inversePermutation } from "../../base/permutation.ts";
import { mapValues } from "../../base/records.ts";
import type { Backend } from "../../kernels/backend.ts";
import type { Operand } from "../../kernels/graph.ts";
import { uploadVector } from "../../kernels/matrices.ts";
import type { Tensor, Tensors } from "../../kernels/tensor.ts";
import { compute, evaluate } from "../../kernels/transfer.ts";
import type { Grid, QuantizedWeight } from "../../models/grids/grid.ts";
import { type Factored, feedErrorsForward } from "./gptq.ts";
import { fitBlockJointly } from "./joint_search.ts";

/** Rounds `weight` `[out, in]` to a grid that has `fitBlock`. The Hessian must be factored `byBlocks`. */
export async function blockGptq(
  backend: Backend,
  weight: Tensor,
  grid: Grid,
  factored: Factored,
): Promise<QuantizedWeight> {
  const { factor } = factored;
  const importance = Float32Array.from(factored.importance);
  using rounders = new DisposableStack();
  const scalesByBlock: Tensors[] = [];
  const codes = await feedErrorsForward(backend, weight, factored, async ({ index, inputs, columns, correction }) => {
    const { start, end } = factor.lower.panels[index];
    const inputsInBlock = inputs.map((input) => input - start);
    using positions = uploadVector(backend, inversePermutation(inputsInBlock));
    // These are the values that would best cancel the errors of the earlier blocks, in the weight's own layout.
    using shift = await factor.solveTile(index, correction);
    using ideal = await evaluate(
      backend,
      (graph) => graph.transpose(graph.gather(graph.add(columns.weights, shift), positions)),
    );
    const request = { block: ideal, importance: importance.subarray(start, end) };
    const rounder = rounders.use(await fitBlockJointly(backend, grid, request));
    scalesByBlock.push(rounder.scales);
    return await rounder.round(columns, inputsInBlock);
  });
  const scales = await compute(
    backend,
    (graph) =>
      mapValues<string, Tensor, Operand>(
        scalesByBlock[0],
        (_, name) => graph.concat(scalesByBlock.map((block) => block[name]), 0),
      ),
  );
  return { grid, scales, codes };
}
