/**
 * DartQuant's loss and optimizer. The Whip loss of activations X under a rotation Q is Σ exp(−|X Q|), which pushes
 * entries away from zero and so evens out their magnitudes. Q stays orthogonal because it is not trained itself. It is
 * the orthogonal factor in the QR factorization Z = Q U of an unconstrained matrix Z.
 */
import { type NdArray, toF32, toF64 } from "../../../base/array.ts";
import type { Backend } from "../../../kernels/backend.ts";
import { lossGradients } from "../../../kernels/gradients.ts";
import { counting, totalOf } from "../../../kernels/gradients_shapes.ts";
import type { Graph, Operand } from "../../../kernels/graph.ts";
import { choleskyWithInverse } from "../../../kernels/linalg/mod.ts";
import { compute, evaluate } from "../../../kernels/transfer.ts";
import { Accumulator } from "../accumulator.ts";

/** The momentum of SGD in the authors' code. */
const MOMENTUM = 0.9;

/** `free` is the unconstrained matrix Z, and `velocity` is its momentum buffer. Checkpoints use these names. */
export type WhipState = Record<"free" | "velocity", NdArray>;

/** The activations of one step. */
export interface WhipBatch {
  /** The windows are read one at a time. Each is reshaped into rows as wide as Z, such as one row for each head. */
  readonly windows: AsyncIterable<NdArray> | Iterable<NdArray>;
  /** The loss is the sum over all entries of all windows, divided by this number. */
  readonly divisor: number;
}

/** Returns the loss of a batch and its gradient for Z, or undefined if Z is singular or the loss is not finite. */
export async function whipGradient(
  backend: Backend,
  unconstrained: NdArray,
  { windows, divisor }: WhipBatch,
): Promise<{ loss: number; gradient: NdArray } | undefined> {
  const size = unconstrained.shape[0];
  using z = backend.upload(unconstrained);
  // The Cholesky factor of ZᵀZ is Uᵀ, so Q = Z U⁻¹ takes only matrix products on the device. This way of factorizing
  // squares Z's condition number, which does no harm because Z stays close to orthogonal.
  const { gram } = await compute(backend, (graph) => ({ gram: graph.matmul(z, z, { transposeA: true }) }));
  const cholesky = choleskyWithInverse(toF64(gram));
  if (!cholesky) return undefined;
  using uInverseTransposed = backend.upload(toF32(cholesky.inverse));
  using q = await evaluate(backend, (graph) => graph.matmul(z, uInverseTransposed, { transposeB: true }));

  using sums = new Accumulator();
  for await (const window of windows) {
    using rows = backend.upload({ data: window.data, shape: [window.data.length / size, size] });
    const nextSums = await backend.run((graph) => {
      const loss = whipLoss(graph, graph.matmul(rows, q));
      return sums.plus(graph, { loss, ...lossGradients(graph, loss, { qGradient: q }) });
    });
    sums.replace(nextSums);
  }
  const { totalLoss, gradient } = await compute(backend, (graph) => {
    const qGradient = graph.div(sums.tensors.qGradient, divisor);
    return { totalLoss: sums.tensors.loss, gradient: qrBackward(graph, q, uInverseTransposed, qGradient) };
  });
  if (!Number.isFinite(totalLoss.data[0])) return undefined;
  return { loss: totalLoss.data[0] / divisor, gradient };
}

/** Takes one step of SGD with momentum, as `torch.optim.SGD` does, and returns the new state. */
export function momentumStep(
  backend: Backend,
  state: WhipState,
  gradient: NdArray,
  learningRate: number,
): Promise<WhipState> {
  return compute(backend, (graph, put) => {
    const velocity = graph.add(graph.mul(put(state.velocity), MOMENTUM), put(gradient));
    const free = graph.sub(put(state.free), graph.mul(velocity, learningRate));
    return { free, velocity };
  });
}

function whipLoss(graph: Graph, rotated: Operand): Operand {
  const magnitudes = graph.unary("abs", rotated);
  return totalOf(graph, graph.unary("exp", graph.unary("neg", magnitudes)));
}

/** Turns the gradient G for Q into the gradient for Z = Q U. With M = Qᵀ G, that is Q · tril(M − Mᵀ, −1) · U⁻ᵀ. */
function qrBackward(graph: Graph, q: Operand, uInverseTransposed: Operand, qGradient: Operand): Operand {
  const m = graph.matmul(q, qGradient, { transposeA: true });
  const columnIndices = counting(graph, q.shape[0]);
  const skew = graph.sub(m, graph.transpose(m));
  const rowIndices = graph.reshape(columnIndices, [-1, 1]);
  const belowDiagonal = graph.mul(skew, graph.binary("less", columnIndices, rowIndices));
  return graph.matmul(graph.matmul(q, belowDiagonal), uInverseTransposed);
}
