import type { Matrix } from "../../base/array.ts";
import { InputError } from "../../base/errors.ts";
import { columnsOf, multiply, squaredNorm, svd } from "../../kernels/linalg/mod.ts";
import type { Factors } from "./artifact.ts";

/**
 * Factors the selected activations U `[width, count]` as Q_U S, and gives their rank too, which is 0 if U is zero. The
 * factorization is exact, because it drops only directions whose singular value is rounding error. The columns of U may
 * repeat, be zero, or outnumber the rows.
 */
export async function reduce(selected: Matrix): Promise<Factors & { readonly rank: number }> {
  if (!Number.isFinite(squaredNorm(selected))) {
    throw new InputError("The selected activations hold NaN or infinity. Check that the model's weights are intact.");
  }
  const { left: leftVectors, values: singularValues } = await svd(selected);
  // This is the threshold of NumPy's matrix_rank.
  const roundingError = Math.max(...selected.shape) * Number.EPSILON * singularValues[0];
  const rank = singularValues.filter((value) => value > roundingError).length;
  const basis = columnsOf(leftVectors, 0, rank);
  const coordinates = await multiply(basis, selected, { transposeA: true });
  return { basis, coordinates, rank };
}
