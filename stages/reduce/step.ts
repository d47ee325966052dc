import type { Step } from "../../workflow/graph.ts";
import { reduceKey } from "../keys.ts";
import { SELECTION, type SelectSummary } from "../select/artifact.ts";
import { type Factors, type ReduceSummary, REDUCTION } from "./artifact.ts";
import { reduce } from "./reduction.ts";

/** Factors each U as Q_U S, which turns the search for a rotation into one for a thin matrix. */
export function reduceStep(select: Step<SelectSummary>): Step<ReduceSummary> {
  return {
    ...reduceKey(select),
    async build(work, input): Promise<ReduceSummary> {
      const reductions: Record<string, Factors> = {};
      const ranks: Record<string, number> = {};
      for (const name of Object.keys(input(select).summary.rotations)) {
        const { selected } = await SELECTION.read(input(select), name);
        const { rank, ...factors } = await reduce(selected);
        [reductions[name], ranks[name]] = [factors, rank];
      }
      await REDUCTION.write(work, reductions);
      return { ranks };
    },
  };
}
