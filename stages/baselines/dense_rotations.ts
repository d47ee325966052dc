/** What DartQuant and SpinQuant share: both learn each rotation as a full matrix, starting from QuaRot's. */
import { type NdArray, toF32, toF64 } from "../../base/array.ts";
import { qr, transpose } from "../../kernels/linalg/mod.ts";
import { fromDense } from "../../models/rotations/dense_rotation.ts";
import { initialRotation, rotationNames } from "../../models/rotations/names.ts";
import { denseRotation, type Rotation } from "../../models/rotations/rotation.ts";
import type { Step } from "../../workflow/graph.ts";
import { RotationFile } from "../arrays.ts";
import { type CompleteSummary, ROTATIONS } from "../complete/artifact.ts";
import { denseCompleteKey } from "../keys.ts";
import { isLearned } from "../recipe.ts";
import type { Run } from "../run.ts";
import { SOLUTION } from "../solve/artifact.ts";

/** The file of the solve stage. It has the `matrix` of each learned rotation, and DartQuant adds its `losses`. */
export const DENSE_SOLUTION = new RotationFile<{ matrix?: NdArray; losses?: NdArray }>(SOLUTION.name);

/** Lists the names of the rotations that `--learn` selects, such as `r1` and `r2.0`. */
export function learnedRotationNames({ model, recipe }: Run): string[] {
  return rotationNames(model.decoder).filter((name) => isLearned(recipe, name));
}

/** Returns the matrix from which a rotation's training starts, which is QuaRot's Hadamard matrix with random signs. */
export async function initialMatrix({ model, recipe }: Run, name: string): Promise<NdArray> {
  const rotation = initialRotation(name, model.decoder, recipe.seed);
  return toF32(await denseRotation(rotation));
}

/**
 * The complete stage of both methods. It stores every rotation in the factored form that the fold stage reads. A
 * learned matrix is first made exactly orthogonal. A rotation that was not learned stays QuaRot's.
 */
export function denseCompleteStep(run: Run, solve: Step): Step<CompleteSummary> {
  const { decoder } = run.model;
  return {
    ...denseCompleteKey(run, solve),
    async build(work, input): Promise<CompleteSummary> {
      const rotations: Record<string, Rotation> = {};
      let learnedCount = 0;
      for (const name of rotationNames(decoder)) {
        const { matrix } = await DENSE_SOLUTION.read(input(solve), name);
        const initial = initialRotation(name, decoder, run.recipe.seed);
        rotations[name] = matrix ? await fromDense(orthonormalizeRows(matrix), initial) : initial;
        if (matrix) learnedCount++;
      }
      await ROTATIONS.write(work, rotations);
      return { learned: learnedCount };
    },
  };
}

/** Makes the rows orthonormal from the first to the last, by a QR factorization in f64. */
function orthonormalizeRows(matrix: NdArray): NdArray<Float64Array> {
  const { q } = qr(transpose(toF64(matrix)));
  return transpose(q);
}
