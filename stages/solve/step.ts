import { multiply } from "../../kernels/linalg/mod.ts";
import { initialRotation } from "../../models/rotations/names.ts";
import { rotateColumns } from "../../models/rotations/rotation.ts";
import type { Step } from "../../workflow/graph.ts";
import { writeForPlots } from "../arrays.ts";
import { readSample } from "../capture/artifact.ts";
import { solveKey } from "../keys.ts";
import { type ReduceSummary, REDUCTION } from "../reduce/artifact.ts";
import type { Run } from "../run.ts";
import { GLOBAL_SCHEDULE, initialPenalty, LOCAL_SCHEDULE, solveAdmm } from "./admm.ts";
import { SOLUTION, type Solved, type SolveSummary } from "./artifact.ts";
import { rangeCheck } from "./range_check.ts";

/** Finds each V by ADMM, from R0 Q_U. `capture` has the sample that iterates are checked on. */
export function solveStep(run: Run, reduce: Step<ReduceSummary>, capture: Step): Step<SolveSummary> {
  const { model, recipe: { seed, thinquant }, reporter } = run;
  return {
    ...solveKey(run, reduce, capture),
    async build(work, input): Promise<SolveSummary> {
      const problems = await Array.fromAsync(Object.keys(input(reduce).summary.ranks), async (name) => (
        {
          name,
          schedule: name === "r1" ? GLOBAL_SCHEDULE : LOCAL_SCHEDULE,
          ...await REDUCTION.read(input(reduce), name),
        }
      ));
      const total = problems.reduce((sum, { basis, schedule }) => sum + basis.data.length * schedule.maxIterations, 0);
      using progress = reporter.progress("solve", total);
      const solutions: Record<string, Solved> = {};
      const rotations: SolveSummary["rotations"] = {};
      for (const { name, schedule, basis, coordinates } of problems) {
        const initial = initialRotation(name, model.decoder, seed);
        const start = await rotateColumns(initial, basis);
        const check = thinquant.checksIterates
          ? rangeCheck(initial, basis, await readSample(input(capture), model.decoder, name))
          : undefined;
        const penalty = schedule.penalty ?? await initialPenalty(await multiply(basis, coordinates));
        const advance = (): void => progress.advance(basis.data.length);
        const { best, ...solved } = await solveAdmm(start, coordinates, { ...schedule, penalty }, advance, check);
        const { trace } = solved;
        const [rows, columns] = trace.shape;
        progress.advance(basis.data.length * (schedule.maxIterations + 1 - rows));
        solutions[name] = solved;
        await writeForPlots(work, `${name}.trace`, trace);
        rotations[name] = { iterations: rows - 1, best, initial: trace.data[0], objective: trace.data[best * columns] };
      }
      await SOLUTION.write(work, solutions);
      return { rotations };
    },
  };
}
