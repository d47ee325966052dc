import type { Step } from "../../workflow/graph.ts";
import { reduceKey } from "../keys.ts";
import { SELECTION, type SelectSummary } from "../select/artifact.ts";
import { type Factors, type ReduceSummary, REDUCTION } from "./artifact.ts";
import { reduce } from "./reduction.ts";

/**
 * The reduce stage. It factors each rotation's selected activations as U = Q_U S. The loss depends on the rotation R
 * only through the thin matrix V = R Q_U, so the solver has to learn only V.
 */
export function reduceStep(select: Step<SelectSummary>): Step<ReduceSummary> {
  return {
    ...reduceKey(select),
    async build(work, input): Promise<ReduceSummary> {
      const reductions: Record<string, Factors> = {};
      const ranks: Record<string, number> = {};
      for (const name of Object.keys(input(select).summary.rotations)) {
        const { selected } = await SELECTION.read(input(select), name);
        const { basis, coordinates, rank } = await reduce(selected);
        reductions[name] = { basis, coordinates };
        ranks[name] = rank;
      }
      await REDUCTION.write(work, reductions);
      return { ranks };
    },
  };
}
