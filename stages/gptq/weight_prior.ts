/**
 * A prior for the Hessian of a norm's output. Training turns a layer's rows toward the inputs that matter to it, so the
 * rows remember directions of the training text that a short calibration does not meet.
 */
import { spans, sumOf } from "../../base/array.ts";
import type { Backend } from "../../kernels/backend.ts";
import { GramSum, type SumPrecision } from "../../kernels/gram.ts";
import { diagonalOn } from "../../kernels/matrices.ts";
import type { Tensor } from "../../kernels/tensor.ts";
import { evaluate } from "../../kernels/transfer.ts";

const ROWS_PER_BATCH = 2048;
/** This keeps a row of zeros from being divided by its length. */
const EPSILON = 1e-20;

/**
 * Adds the rows of `weights`, which are each `[out, in]`, to `hessian` as if they were tokens. They are all scaled to one
 * length, such that they add this `share` of the Hessian's trace.
 */
export async function addWeightPrior(
  backend: Backend,
  hessian: Tensor,
  weights: readonly Tensor[],
  share: number,
  precision: SumPrecision,
): Promise<void> {
  const [width] = hessian.shape;
  using sum = new GramSum(backend, width, precision);
  for (const weight of weights) {
    for (const [start, end] of spans(weight.shape[0], ROWS_PER_BATCH)) {
      using rows = await evaluate(backend, (graph) => graph.norm(backend.rows(weight, start, end), EPSILON));
      await sum.add(rows);
    }
  }
  using prior = await sum.take();
  const trace = sumOf(await diagonalOn(backend, hessian), (value) => value);
  const priorTrace = width * sumOf(weights, ({ shape: [rows] }) => rows);
  using factor = backend.upload({ data: Float32Array.of(share * trace / priorTrace), shape: [1] });
  using blended = await evaluate(backend, (graph) => graph.add(hessian, graph.mul(prior, factor)));
  await backend.copy(hessian, blended);
}
