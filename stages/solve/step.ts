import { sumOf } from "../../base/array.ts";
import { multiply } from "../../kernels/linalg/mod.ts";
import { initialRotation } from "../../models/rotations/names.ts";
import { rotateColumns } from "../../models/rotations/rotation.ts";
import type { Step } from "../../workflow/graph.ts";
import { writeForPlots } from "../arrays.ts";
import { readSample } from "../capture/artifact.ts";
import { solveKey } from "../keys.ts";
import { type Factors, type ReduceSummary, REDUCTION } from "../reduce/artifact.ts";
import type { Run } from "../run.ts";
import { initialPenalty, R1_SCHEDULE, R2_SCHEDULE, type Schedule, solveAdmm } from "./admm.ts";
import { SOLUTION, type SolutionArrays, type SolveSummary } from "./artifact.ts";
import { rangeCheck } from "./range_check.ts";

/** The problem of one rotation. */
interface Problem extends Factors {
  readonly name: string;
  readonly schedule: Schedule;
}

/**
 * The solve stage. It finds each rotation's V by ADMM, starting from V = R0 Q_U. Under `--iterate checked`, it reads
 * from `capture` the sample on which the iterates are checked.
 */
export function solveStep(run: Run, reduce: Step<ReduceSummary>, capture: Step): Step<SolveSummary> {
  const { decoder } = run.model;
  const { seed, thinquant, scheme } = run.recipe;
  return {
    ...solveKey(run, reduce, capture),
    async build(work, input): Promise<SolveSummary> {
      const problems: Problem[] = [];
      for (const name of Object.keys(input(reduce).summary.ranks)) {
        const schedule = { ...name === "r1" ? R1_SCHEDULE : R2_SCHEDULE, centred: thinquant.centresLoss };
        problems.push({ name, schedule, ...await REDUCTION.read(input(reduce), name) });
      }
      // In the progress display, an iteration counts by the size of its V.
      const totalWork = sumOf(problems, ({ basis, schedule }) => basis.data.length * schedule.maxIterations);
      using progress = run.reporter.progress("solve", totalWork);

      const solutions: Record<string, SolutionArrays> = {};
      const summaries: SolveSummary["rotations"] = {};
      for (const { name, schedule, basis, coordinates } of problems) {
        const initial = initialRotation(name, decoder, seed);
        const start = await rotateColumns(initial, basis);
        const check = thinquant.checksIterates
          ? rangeCheck(initial, basis, await readSample(input(capture), decoder, name), {
            symmetric: !thinquant.centresLoss,
            groupSize: scheme.groupSize,
          })
          : undefined;
        // The paper takes the first penalty from U itself, and not from U rotated by R0.
        const penalty = schedule.penalty ?? await initialPenalty(await multiply(basis, coordinates));
        const onIteration = (): void => progress.advance(basis.data.length);
        const { best, ...arrays } = await solveAdmm(start, coordinates, { ...schedule, penalty }, onIteration, check);

        const { trace } = arrays;
        const iterations = trace.shape[0] - 1;
        const objectiveAt = (iteration: number): number => trace.data[iteration * trace.shape[1]];
        progress.advance(basis.data.length * (schedule.maxIterations - iterations));
        solutions[name] = arrays;
        summaries[name] = { iterations, best, initial: objectiveAt(0), objective: objectiveAt(best) };
        await writeForPlots(work, `${name}.trace`, trace);
      }
      await SOLUTION.write(work, solutions);
      return { rotations: summaries };
    },
  };
}
