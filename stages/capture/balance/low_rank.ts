import { diagonalOf, type Matrix, sumOf, toF32, toF64 } from "../../../base/array.ts";
import type { Random } from "../../../base/random.ts";
import type { Backend } from "../../../kernels/backend.ts";
import { addScaled, identity, multiply, qr, transpose } from "../../../kernels/linalg/mod.ts";
import { diagonalOn } from "../../../kernels/matrices.ts";
import type { Tensor } from "../../../kernels/tensor.ts";
import { compute } from "../../../kernels/transfer.ts";
import type { SiteBalance } from "../artifact.ts";
import { denseBalance, diagonalBalance, scaled } from "./closed_forms.ts";
import { columnEnergies } from "./weight_grams.ts";

/** The steps of subspace iteration. Twelve were no better than four. */
const SUBSPACE_STEPS = 4;
/** This share of the trace keeps a matrix invertible within the subspace, and its trace outside of it above 0. */
const REGULARIZATION = 1e-4;

/**
 * Computes T = (I + U (K − I) Uᵀ) diag(t) for an input with this `covariance` and a `weight` `[out, width]`.
 *
 * t is the best diagonal. Let Σ and G be the covariance and WᵀW after that diagonal, each divided by its trace. A
 * perfect balance would make them equal, so U spans the `rank` leading directions of Σ − G. K is the best full matrix
 * within those directions. It shrinks what is strong in the input, and stretches what is strong in the weight.
 */
export async function lowRankBalance(
  backend: Backend,
  covariance: Tensor,
  weight: Tensor,
  rank: number,
  random: Random,
): Promise<SiteBalance> {
  const width = weight.shape[1];
  const variances = await diagonalOn(backend, covariance);
  const energies = await columnEnergies(backend, weight);
  const diagonal = diagonalBalance(variances, energies);
  const scale = { data: new Float32Array(diagonal), shape: [width] };
  const momentTrace = diagonal.reduce((sum, factor, i) => sum + variances[i] * factor ** 2, 0);
  const gramTrace = diagonal.reduce((sum, factor, i) => sum + energies[i] / factor ** 2, 0);
  const hasSignal = momentTrace > 0 && gramTrace > 0;
  if (rank === 0 || !hasSignal) return { scale };

  /** Gives ΣU as `moment` and GU as `gram`, without ever forming WᵀW. */
  const multiplyBasis = async (basis: Matrix): Promise<{ moment: Matrix; gram: Matrix }> => {
    const { moment, gram } = await compute(backend, (graph, put) => {
      const u = put(toF32(basis));
      const t = graph.reshape(put(scale), [width, 1]);
      const moment = graph.mul(graph.matmul(covariance, graph.mul(u, t)), t);
      const layerOutputs = graph.matmul(weight, graph.div(u, t));
      const gram = graph.div(graph.matmul(weight, layerOutputs, { transposeA: true }), t);
      return { moment, gram };
    });
    return { moment: scaled(toF64(moment), 1 / momentTrace), gram: scaled(toF64(gram), 1 / gramTrace) };
  };

  let basis = toF64({ data: random.normals(width * rank), shape: [width, rank] });
  for (let step = 0; step < SUBSPACE_STEPS; step++) {
    const { moment, gram } = await multiplyBasis(basis);
    basis = (await qr(addScaled(moment, gram, -1))).q;
  }
  const { moment, gram } = await multiplyBasis(basis);
  const { forward, dual } = denseBalance(await withinSubspace(basis, moment), await withinSubspace(basis, gram));
  return { scale, basis: toF32(transpose(basis)), forward: toF32(forward), dual: toF32(dual) };
}

/**
 * Takes U and AU for a matrix A of trace 1, and gives UᵀAU divided by A's trace outside the subspace. That division
 * sets the overall size of K against the identity, which T applies to all other directions.
 */
async function withinSubspace(basis: Matrix, product: Matrix): Promise<Matrix> {
  const [width, rank] = basis.shape;
  const inside = await multiply(basis, product, { transposeA: true });
  const traceOutside = 1 - sumOf(diagonalOf(inside), (value) => value);
  const regularized = addScaled(inside, identity(rank), REGULARIZATION / width);
  return scaled(regularized, 1 / Math.max(traceOutside, REGULARIZATION));
}
