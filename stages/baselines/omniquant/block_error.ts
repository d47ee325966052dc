/** OmniQuant's loss, which is the error in the output of one quantized block. */
import type { NdArray } from "../../../base/array.ts";
import { mapValues } from "../../../base/records.ts";
import type { Backend } from "../../../kernels/backend.ts";
import { lossGradients } from "../../../kernels/gradients.ts";
import { totalOf } from "../../../kernels/gradients_shapes.ts";
import type { Operand } from "../../../kernels/graph.ts";
import type { Tensor } from "../../../kernels/tensor.ts";
import { compute } from "../../../kernels/transfer.ts";
import type { Block } from "../../../models/block.ts";
import { sitesOf } from "../../../models/decoder.ts";
import { BlockPass } from "../../../models/forward.ts";
import type { IntegerGrid } from "../../../models/grids/integer.ts";
import { linearsOf } from "../../../models/sites.ts";
import { absorbTransform } from "./equivalent_transform.ts";
import { clipAndRound, clippingOf } from "./learned_clipping.ts";

/**
 * What OmniQuant learns for one block. `SITE.scale`, `SITE.shift` and `key.scale` are the transform that
 * equivalent_transform.ts describes. `LINEAR.upper` and `LINEAR.lower` are the clipping of a linear layer's weight.
 */
export type OmniParameters = Record<string, NdArray>;

/**
 * Runs the block on one window's `input`, with the transform folded in and the weights rounded to `grid`, if there is
 * one. Returns the mean squared error of the output against `target`, and its gradient for each parameter.
 */
export async function blockError(
  backend: Backend,
  block: Block,
  grid: IntegerGrid | undefined,
  parameters: OmniParameters,
  { input, target }: { input: Tensor; target: Tensor },
): Promise<{ loss: number; gradients: Record<string, NdArray> }> {
  const { loss, ...gradients } = await compute<string>(backend, (graph, put) => {
    const parameterTensors = mapValues(parameters, put);
    const weights = absorbTransform(graph, block, parameterTensors);
    const zeroPoints: Operand[] = [];
    if (grid) {
      for (const linear of linearsOf(...sitesOf(block.decoder, block.layer))) {
        const rounded = clipAndRound(graph, weights[`${linear}.weight`], clippingOf(linear, parameterTensors), grid);
        weights[`${linear}.weight`] = rounded.values;
        zeroPoints.push(rounded.zeros);
      }
    }
    const output = new BlockPass(graph, { ...block, weights }).run(input);
    const error = graph.sub(output, target);
    const [tokenCount, width] = input.shape;
    const loss = graph.div(totalOf(graph, graph.mul(error, error)), tokenCount * width);
    // As in the authors' code, gradients flow through the ends of a quantizer's range, but not through its zero point.
    return { loss, ...lossGradients(graph, loss, parameterTensors, { throughRanges: true, fixed: zeroPoints }) };
  });
  return { loss: loss.data[0], gradients };
}
