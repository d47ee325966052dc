import { type Matrix, sumOf } from "../../base/array.ts";
import { poolThreads } from "../../kernels/cpu/threads.ts";
import { multiply } from "../../kernels/linalg/mod.ts";
import { initialRotation } from "../../models/rotations/names.ts";
import { rotateColumns, type Rotation } from "../../models/rotations/rotation.ts";
import type { Step } from "../../workflow/graph.ts";
import { writeForPlots } from "../arrays.ts";
import { readSample } from "../capture/artifact.ts";
import { solveKey } from "../keys.ts";
import { type Factors, type ReduceSummary, REDUCTION } from "../reduce/artifact.ts";
import type { Run } from "../run.ts";
import { initialPenalty, R1_SCHEDULE, R2_SCHEDULE, solveAdmm } from "./admm.ts";
import { SOLUTION, type SolutionArrays, type SolveSummary } from "./artifact.ts";
import { rangeCheck } from "./range_check.ts";
import { type AdmmProblem, SolverThreads } from "./solver_threads.ts";

/** The problem of one rotation. */
interface Problem extends AdmmProblem {
  readonly name: string;
  /** R0 and Q_U, whose product is `start`. */
  readonly initial: Rotation;
  readonly basis: Matrix;
}

/**
 * The solve stage. It finds each rotation's V by ADMM, starting from V = R0 Q_U. Under `--iterate checked`, it reads
 * from `capture` the sample on which the iterates are checked.
 */
export function solveStep(run: Run, reduce: Step<ReduceSummary>, capture: Step): Step<SolveSummary> {
  const { decoder } = run.model;
  const { thinquant, scheme } = run.recipe;
  return {
    ...solveKey(run, reduce, capture),
    async build(work, input): Promise<SolveSummary> {
      const problems: Problem[] = [];
      for (const name of Object.keys(input(reduce).summary.ranks)) {
        problems.push(await problemOf(run, name, await REDUCTION.read(input(reduce), name)));
      }
      // In the progress display, an iteration counts by the size of its V.
      const totalWork = sumOf(problems, ({ basis, schedule }) => basis.data.length * schedule.maxIterations);
      using progress = run.reporter.progress("solve", totalWork);
      // A check needs large products, which already use all threads.
      using threads = new SolverThreads(thinquant.checksIterates ? [] : problems, poolThreads());

      const solutions: Record<string, SolutionArrays> = {};
      const summaries: SolveSummary["rotations"] = {};
      for (const problem of problems) {
        const { name, schedule, initial, basis, start, coordinates } = problem;
        const check = thinquant.checksIterates
          ? rangeCheck(initial, basis, await readSample(input(capture), decoder, name), {
            symmetric: !thinquant.centresLoss,
            groupSize: scheme.groupSize,
          })
          : undefined;
        let iterationsShown = 0;
        const onIteration = (): void => {
          iterationsShown++;
          progress.advance(basis.data.length);
        };
        const solving = threads.claim(problem) ?? solveAdmm(start, coordinates, schedule, onIteration, check);
        const { best, ...arrays } = await solving;
        progress.advance(basis.data.length * (schedule.maxIterations - iterationsShown));

        const { trace } = arrays;
        const iterations = trace.shape[0] - 1;
        const objectiveAt = (iteration: number): number => trace.data[iteration * trace.shape[1]];
        solutions[name] = arrays;
        summaries[name] = { iterations, best, initial: objectiveAt(0), objective: objectiveAt(best) };
        await writeForPlots(work, `${name}.trace`, trace);
      }
      await SOLUTION.write(work, solutions);
      return { rotations: summaries };
    },
  };
}

async function problemOf({ model, recipe }: Run, name: string, { basis, coordinates }: Factors): Promise<Problem> {
  const initial = initialRotation(name, model.decoder, recipe.seed);
  const paperSchedule = name === "r1" ? R1_SCHEDULE : R2_SCHEDULE;
  // The paper takes the first penalty from U itself, and not from U rotated by R0.
  const penalty = paperSchedule.penalty ?? await initialPenalty(await multiply(basis, coordinates));
  const schedule = { ...paperSchedule, penalty, centred: recipe.thinquant.centresLoss };
  return { name, initial, basis, start: await rotateColumns(initial, basis), coordinates, schedule };
}
