/** SpinQuant's optimizer, Cayley SGD. It moves a matrix by a Cayley transform, which keeps the matrix orthogonal. */
import type { NdArray } from "../../../base/array.ts";
import type { Backend } from "../../../kernels/backend.ts";
import { totalOf } from "../../../kernels/gradients_shapes.ts";
import type { Graph, Operand } from "../../../kernels/graph.ts";
import { compute } from "../../../kernels/transfer.ts";

/**
 * The Cayley transform needs a matrix inverse, which this many fixed-point iterations approximate. Under the limit on
 * the step size, each iteration at least halves the error.
 */
const FIXED_POINT_ITERATIONS = 5;
/** It keeps the factor that clips the gradients finite, as in PyTorch's `clip_grad_norm_`. */
const CLIP_EPSILON = 1e-6;
/** It keeps the limit on the step size finite where the gradient is zero. */
const STEP_LIMIT_EPSILON = 1e-8;

/** Returns the rotations after one step. As in the authors' code, all gradients are clipped together to a norm of 1. */
export async function cayleyStep(
  backend: Backend,
  rotations: readonly NdArray[],
  gradients: readonly NdArray[],
  learningRate: number,
): Promise<NdArray[]> {
  const clipFactor = Math.min(1, 1 / (await jointNorm(backend, gradients) + CLIP_EPSILON));
  const updatedRotations: NdArray[] = [];
  for (const [i, rotation] of rotations.entries()) {
    const { updated } = await compute(backend, (graph, put) => {
      // These two numbers change with every step. As constants, they would make the back end compile the graph again.
      const gradientFactor = put({ data: Float32Array.of(-clipFactor), shape: [1, 1] });
      const maxStepSize = put({ data: Float32Array.of(learningRate), shape: [1, 1] });
      const direction = graph.mul(put(gradients[i]), gradientFactor);
      const moved = cayleyUpdate(graph, put(rotation), direction, maxStepSize);
      return { updated: newtonSchulzStep(graph, moved) };
    });
    updatedRotations.push(updated);
  }
  return updatedRotations;
}

/** The L2 norm of all entries of all matrices together. */
async function jointNorm(backend: Backend, matrices: readonly NdArray[]): Promise<number> {
  let sumOfSquares = 0;
  for (const matrix of matrices) {
    const { sum } = await compute(backend, (graph, put) => {
      const x = put(matrix);
      return { sum: totalOf(graph, graph.mul(x, x)) };
    });
    sumOfSquares += sum.data[0];
  }
  return Math.sqrt(sumOfSquares);
}

/**
 * Moves the orthogonal matrix X in the direction V. The result Y solves Y = X + α W (X + Y) / 2, where W is the
 * skew-symmetric matrix (V Xᵀ − X Vᵀ) / 2. The step size α is the smaller of `maxStepSize` and 1 / ‖W‖₁.
 */
function cayleyUpdate(graph: Graph, x: Operand, v: Operand, maxStepSize: Operand): Operand {
  const halfProduct = graph.mul(graph.matmul(v, x, { transposeB: true }), 0.5);
  const w = graph.sub(halfProduct, graph.transpose(halfProduct));
  const rowSums = graph.reduce("sum", graph.unary("abs", w));
  const wNorm = graph.reduce("max", rowSums, 0);
  const stepLimit = graph.div(1, graph.add(wNorm, STEP_LIMIT_EPSILON));
  const alpha = graph.binary("min", maxStepSize, stepLimit);
  const halfAlphaW = graph.mul(w, graph.mul(alpha, 0.5));
  let y = graph.add(x, graph.mul(v, alpha));
  for (let i = 0; i < FIXED_POINT_ITERATIONS; i++) y = graph.add(x, graph.matmul(halfAlphaW, graph.add(x, y)));
  return y;
}

/** Computes (3 Y − Y Yᵀ Y) / 2, which takes a matrix that is ε away from orthogonal to about ε² away. */
function newtonSchulzStep(graph: Graph, y: Operand): Operand {
  const cubed = graph.matmul(y, graph.matmul(y, y, { transposeA: true }));
  return graph.sub(graph.mul(y, 1.5), graph.mul(cubed, 0.5));
}
