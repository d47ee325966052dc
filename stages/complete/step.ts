import { complete } from "../../models/rotations/completion.ts";
import { initialRotation, rotationNames } from "../../models/rotations/names.ts";
import type { Rotation } from "../../models/rotations/rotation.ts";
import type { Step } from "../../workflow/graph.ts";
import { completeKey } from "../keys.ts";
import { REDUCTION } from "../reduce/artifact.ts";
import type { Run } from "../run.ts";
import { SOLUTION, type SolveSummary } from "../solve/artifact.ts";
import { type CompleteSummary, ROTATIONS } from "./artifact.ts";

/** Writes every rotation in factored form: R0 where nothing was learned, else the nearest to R0 that maps Q_U to V. */
export function completeStep(run: Run, learned?: { reduce: Step; solve: Step<SolveSummary> }): Step<CompleteSummary> {
  const { model: { decoder }, recipe: { seed } } = run;
  return {
    ...completeKey(run, learned?.reduce, learned?.solve),
    async build(work, input): Promise<CompleteSummary> {
      const rotations: Record<string, Rotation> = {};
      for (const name of rotationNames(decoder)) rotations[name] = initialRotation(name, decoder, seed);
      const solved = learned ? Object.keys(input(learned.solve).summary.rotations) : [];
      for (const name of solved) {
        const { basis } = await REDUCTION.read(input(learned!.reduce), name);
        const { frame } = await SOLUTION.read(input(learned!.solve), name);
        rotations[name] = await complete(rotations[name], basis, frame);
      }
      await ROTATIONS.write(work, rotations);
      return { learned: solved.length };
    },
  };
}
