import type { Matrix } from "../../base/array.ts";
import { identity } from "../../kernels/linalg/mod.ts";
import { applyRotation, type Rotation } from "./rotation.ts";

/**
 * Expresses any orthogonal `matrix` R `[d, d]` as a `Rotation` with the same R0 as the second argument. In that form, A
 * = I and K = R R0ᵀ.
 */
export async function fromDense(matrix: Matrix, { signs, core }: Rotation): Promise<Rotation> {
  const initial = core ? { signs, core } : { signs };
  return { ...initial, basis: identity(matrix.shape[0]), turn: await applyRotation(initial, matrix) };
}
