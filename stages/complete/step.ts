import { complete } from "../../models/rotations/completion.ts";
import { initialRotation, rotationNames } from "../../models/rotations/names.ts";
import type { Rotation } from "../../models/rotations/rotation.ts";
import type { Step } from "../../workflow/graph.ts";
import { completeKey } from "../keys.ts";
import { REDUCTION } from "../reduce/artifact.ts";
import type { Run } from "../run.ts";
import { SOLUTION, type SolveSummary } from "../solve/artifact.ts";
import { type CompleteSummary, ROTATIONS } from "./artifact.ts";

/**
 * The complete stage. It stores every rotation of the model. One that is not learned is its Hadamard matrix R0. A
 * learned one is the rotation nearest to R0 among those that map Q_U to the solver's V.
 */
export function completeStep(run: Run, learned?: { reduce: Step; solve: Step<SolveSummary> }): Step<CompleteSummary> {
  const { decoder } = run.model;
  return {
    ...completeKey(run, learned?.reduce, learned?.solve),
    async build(work, input): Promise<CompleteSummary> {
      const rotations: Record<string, Rotation> = {};
      for (const name of rotationNames(decoder)) rotations[name] = initialRotation(name, decoder, run.recipe.seed);
      let learnedCount = 0;
      if (learned) {
        for (const name of Object.keys(input(learned.solve).summary.rotations)) {
          const { basis } = await REDUCTION.read(input(learned.reduce), name);
          const { frame } = await SOLUTION.read(input(learned.solve), name);
          rotations[name] = await complete(rotations[name], basis, frame);
          learnedCount++;
        }
      }
      await ROTATIONS.write(work, rotations);
      return { learned: learnedCount };
    },
  };
}
