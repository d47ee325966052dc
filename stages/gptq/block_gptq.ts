/**
 * GPTQ that chooses each block's scales when it comes to that block. A search picks scales under which the weights
 * happen to lie near levels. Plain GPTQ loses that gain, because it moves the weights after the search.
 */
import { type NdArray, range, sumOf } from "../../base/array.ts";
import { mapValues } from "../../base/records.ts";
import type { Backend } from "../../kernels/backend.ts";
import { uploadVector } from "../../kernels/matrices.ts";
import type { Tensor } from "../../kernels/tensor.ts";
import { evaluate } from "../../kernels/transfer.ts";
import type { Grid, QuantizedWeight, Scales } from "../../models/grids/grid.ts";
import { type Factored, feedErrorsForward } from "./gptq.ts";

/** Rounds `weight` `[out, in]` to a grid with `independentBlocks`. The Hessian must be factored `byBlocks`. */
export async function blockGptq(
  backend: Backend,
  weight: Tensor,
  grid: Grid,
  factored: Factored,
): Promise<QuantizedWeight> {
  const { factor } = factored;
  const importance = Float32Array.from(factored.importance);
  const scalesByBlock: Scales[] = [];
  const codes = await feedErrorsForward(backend, weight, factored, async ({ index, inputs, columns, correction }) => {
    const { start, end } = factor.lower.panels[index];
    const inputsInBlock = inputs.map((input) => input - start);
    using positions = uploadVector(backend, range(end - start).map((input) => inputsInBlock.indexOf(input)));
    // These are the values that would best cancel the errors of the earlier blocks, in the weight's own layout.
    using shift = await factor.solveTile(index, correction);
    using ideal = await evaluate(
      backend,
      (graph) => graph.transpose(graph.gather(graph.add(columns.weights, shift), positions)),
    );
    const scales = await grid.fit(backend, ideal, { importance: importance.subarray(start, end) });
    scalesByBlock.push(scales);
    using rounder = grid.rounder(backend, scales, end - start);
    return await rounder.round(columns, inputsInBlock);
  });
  const scales = mapValues(scalesByBlock[0], (_, name) => joinRows(scalesByBlock.map((block) => block[name])));
  return { grid, scales, codes };
}

function joinRows(parts: readonly NdArray[]): NdArray {
  const data = new Float32Array(sumOf(parts, (part) => part.data.length));
  let offset = 0;
  for (const part of parts) {
    data.set(part.data, offset);
    offset += part.data.length;
  }
  return { data, shape: [sumOf(parts, ({ shape }) => shape[0]), parts[0].shape[1]] };
}
