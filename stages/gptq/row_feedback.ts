/**
 * Error feedback between the rows of a weight, as in YAQA (arXiv:2505.22988). GPTQ moves a column's rounding error onto
 * columns whose inputs are correlated with it. In the same way, a row's error can be moved onto rows whose gradients
 * are correlated with it. They are so within each head of q and of k, where this halves the loss.
 *
 * The rows of a head are rounded in a few stages. Each stage takes the same number of rows from every head, and rounds
 * them as an ordinary weight, once they have been moved to cancel the errors of the earlier stages.
 */
import {
  diagonalOf,
  discard,
  type Matrix,
  type NdArray,
  range,
  rowsOf,
  spans,
  sumOf,
  toF64,
} from "../../base/array.ts";
import type { Backend } from "../../kernels/backend.ts";
import { choleskyWithInverse } from "../../kernels/linalg/factorizations.ts";
import { uploadVector } from "../../kernels/matrices.ts";
import type { Tensor } from "../../kernels/tensor.ts";
import { evaluate } from "../../kernels/transfer.ts";
import { joinOutputs, type QuantizedWeight } from "../../models/grids/grid.ts";

/** Rows in one stage cannot cancel each other's errors. Eight stages keep nine tenths of what single rows would gain. */
const STAGES = 8;
/** This share of a row's own variance, and as much of the head's mean variance, is added to its diagonal entry. */
const DAMPING = 0.25;

/** How the rows of one weight pass their errors on. */
export interface RowFeedback {
  /** `[heads, rowsPerHead]`: each head's rows in the order of rounding, by their indices in the whole weight. */
  readonly order: NdArray;
  /**
   * `[heads, rowsPerHead, rowsPerHead]`, in that order. Entry (i, j) is the factor by which the error of row j is added
   * to row i. It is zero unless j lies in an earlier stage than i.
   */
  readonly factors: NdArray;
}

/**
 * Works out the feedback from the `moments` `[heads, rowsPerHead, rowsPerHead]` of a layer's output gradients, and from
 * the squared length of each row, to which its rounding error is proportional.
 */
export function rowFeedbackOf(moments: NdArray, rowEnergies: Float32Array): RowFeedback {
  const [heads, size] = moments.shape;
  const order = new Float32Array(heads * size);
  const factors = new Float32Array(heads * size * size);
  for (const head of range(heads)) {
    const lengths = Array.from(rowEnergies.subarray(head * size, (head + 1) * size), Math.sqrt);
    const moment = toF64(rowsOf(moments, head, head + 1)).data;
    // The Hessian for errors that are measured in units of each row's length, and so are equally large in all rows.
    const hessianAt = (i: number, j: number): number => moment[i * size + j] * lengths[i] * lengths[j];
    // The rows that matter most come first, because the most rows are left to cancel their errors.
    const rows = range(size).sort((a, b) => hessianAt(b, b) - hessianAt(a, a));
    const feedback = feedbackByStages(squareMatrix(size, (i, j) => hessianAt(rows[i], rows[j])));
    order.set(rows.map((row) => head * size + row), head * size);
    const inWeightUnits = (i: number, j: number): number =>
      lengths[rows[j]] > 0 ? feedback.data[i * size + j] * lengths[rows[i]] / lengths[rows[j]] : 0;
    factors.set(squareMatrix(size, inWeightUnits).data, head * size * size);
  }
  return {
    order: { data: order, shape: [heads, size] },
    factors: { data: factors, shape: [heads, size, size] },
  };
}

/**
 * The feedback for one head. With the damped Hessian written as Gᵀ G, where G is lower triangular, stage S gets
 * G_SS⁻¹ G_SE times the errors of the earlier rows E.
 */
function feedbackByStages(hessian: Matrix): Matrix {
  const [size] = hessian.shape;
  const meanVariance = sumOf(diagonalOf(hessian), (variance) => variance) / size || 1;
  const damped = hessian.data.map((value, i) =>
    i % (size + 1) === 0 ? value + DAMPING * (value + meanVariance) : value
  );
  // Reversing all elements reverses rows and columns, which turns Cholesky's L Lᵀ into Gᵀ G.
  const { lower, inverse } = choleskyWithInverse({ data: damped.toReversed(), shape: hessian.shape })!;
  const entry = ({ data }: Matrix, i: number, j: number): number => data[size * size - 1 - (j * size + i)];
  const feedback = new Float64Array(size * size);
  for (const [start, end] of stagesOf(size)) {
    for (let i = start; i < end; i++) {
      for (let k = start; k <= i; k++) {
        for (let j = 0; j < start; j++) feedback[i * size + j] += entry(inverse, i, k) * entry(lower, k, j);
      }
    }
  }
  return { data: feedback, shape: hessian.shape };
}

/** Rounds `weight` `[out, in]` by `round`. With `feedback`, it calls that for the rows of one stage at a time. */
export async function roundWithRowFeedback(
  backend: Backend,
  weight: Tensor,
  feedback: RowFeedback | undefined,
  round: (rows: Tensor) => Promise<QuantizedWeight>,
): Promise<QuantizedWeight> {
  if (!feedback) return await round(weight);
  const [heads, size] = feedback.order.shape;
  const width = weight.shape[1];
  using tensors = new DisposableStack();
  const factors = tensors.use(backend.upload(feedback.factors));
  const errorsByStage: Tensor[] = [];
  const parts: { weight: QuantizedWeight; outputs: number[] }[] = [];
  for (const [start, end] of stagesOf(size)) {
    const outputs = range(heads).flatMap((
      head,
    ) => [...rowsOf(feedback.order, head, head + 1).data.subarray(start, end)]);
    using indices = uploadVector(backend, outputs);
    using targets = await evaluate(backend, (graph) => {
      const rows = graph.gather(weight, indices);
      if (start === 0) return rows;
      const fromEarlierRows = graph.slice(graph.slice(factors, 1, start, end), 2, 0, start);
      const shift = graph.matmul(fromEarlierRows, graph.concat(errorsByStage, 1));
      return graph.add(rows, graph.reshape(shift, [-1, width]));
    });
    const rounded = await round(targets);
    parts.push({ weight: rounded, outputs });
    if (end === size) break;
    using values = await rounded.grid.values(backend, rounded);
    const errors = await evaluate(
      backend,
      (graph) => graph.reshape(graph.sub(graph.gather(weight, indices), values), [heads, -1, width]),
    );
    errorsByStage.push(tensors.use(errors));
  }
  const joined = joinOutputs(parts);
  for (const part of parts) discard(part.weight.codes);
  return joined;
}

/** Where each stage starts and ends in a head's order. */
function stagesOf(rowsPerHead: number): [number, number][] {
  return spans(rowsPerHead, Math.ceil(rowsPerHead / STAGES));
}

function squareMatrix(size: number, entryAt: (row: number, column: number) => number): Matrix {
  const data = new Float64Array(size * size);
  for (let i = 0; i < size; i++) {
    for (let j = 0; j < size; j++) data[i * size + j] = entryAt(i, j);
  }
  return { data, shape: [size, size] };
}
