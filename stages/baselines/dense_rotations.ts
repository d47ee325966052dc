/** What DartQuant and SpinQuant share: they learn whole matrices, from the start that QuaRot keeps. */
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

/** Their solve's file: the `matrix` of each rotation that was learned, and DartQuant's `losses` for it. */
export const DENSE_SOLUTION = new RotationFile<{ matrix?: NdArray; losses?: NdArray }>(SOLUTION.name);

/** The rotations that `--learn` names. */
export function learnedNames({ model, recipe }: Run): string[] {
  return rotationNames(model.decoder).filter((name) => isLearned(recipe, name));
}

/** A rotation's R0 as a matrix. */
export async function initialMatrix({ model, recipe }: Run, name: string): Promise<NdArray> {
  return toF32(await denseRotation(initialRotation(name, model.decoder, recipe.seed)));
}

/**
 * Writes every rotation in factored form. Where `solve` has a `ROTATION.matrix`, that is its rows made orthonormal, in
 * order and in f64; elsewhere it is R0.
 */
export function denseCompleteStep(run: Run, solve: Step): Step<CompleteSummary> {
  const { model: { decoder }, recipe: { seed } } = run;
  return {
    ...denseCompleteKey(run, solve),
    async build(work, input): Promise<CompleteSummary> {
      const rotations: Record<string, Rotation> = {};
      let learned = 0;
      for (const name of rotationNames(decoder)) {
        const { matrix } = await DENSE_SOLUTION.read(input(solve), name);
        rotations[name] = initialRotation(name, decoder, seed);
        if (!matrix) continue;
        rotations[name] = await fromDense(transpose(qr(transpose(toF64(matrix))).q), rotations[name]);
        learned++;
      }
      await ROTATIONS.write(work, rotations);
      return { learned };
    },
  };
}
