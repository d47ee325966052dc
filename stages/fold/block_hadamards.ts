import { toF32 } from "../../base/array.ts";
import { transpose } from "../../kernels/linalg/mod.ts";
import { sylvesterMatrix } from "../../models/rotations/hadamard.ts";
import { initialRotation, r2, r2Site } from "../../models/rotations/names.ts";
import { denseRotation } from "../../models/rotations/rotation.ts";
import { transformableSites } from "../../models/transforms/block_hadamards.ts";
import type { FoldPlan } from "../../models/transforms/fold_plan.ts";
import type { Run } from "../run.ts";

/**
 * Adds `--online blocks` to a block's plan, as the last change of each input. It leaves out the inputs that R1 or R2
 * rotates. A run that has no R2 gets a Hadamard matrix in its place, which unlike the others costs nothing at inference.
 */
export async function addBlockHadamards(
  { model, recipe }: Run,
  plan: FoldPlan,
  layer: number,
  { hasR1, hasR2 }: { hasR1: boolean; hasR2: boolean },
): Promise<void> {
  const oSite = r2Site(model.decoder, layer);
  if (oSite && !hasR2) {
    // The transpose has its random signs last, so the Hadamard transform of an int8 product cannot undo it.
    const matrix = toF32(transpose(await denseRotation(initialRotation(r2(layer), model.decoder, recipe.seed))));
    plan.mixValues(oSite, matrix);
  }
  const transform = { blocks: sylvesterMatrix(recipe.onlineHadamards.blockSize!) };
  for (const site of transformableSites(model, layer)) {
    if (site === oSite || (hasR1 && site.producer.kind === "norm")) continue;
    plan.online[site.name] = transform;
    plan.changeInput(site, transform);
  }
}
