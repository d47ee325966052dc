/** The real stages, from capture to gptq, on the counting back end. */
import { cpuUsage } from "node:process";
import { silent } from "../../../base/reporter.ts";
import { openRepository } from "../../../formats/hub/repository.ts";
import type { Backend } from "../../../kernels/backend.ts";
import { CountingBackend } from "../../../kernels/webgpu/counting.ts";
import { checkWeights, openCheckpoint } from "../../../models/checkpoint/checkpoint.ts";
import type { Budget } from "../../../workflow/budget.ts";
import { runSteps } from "../../../workflow/graph.ts";
import { peakMemory } from "../../../workflow/memory.ts";
import { resolveOptions } from "../../options/resolve.ts";
import type { Options, RunOptions } from "../../options/schema.ts";
import { Store } from "../../../workflow/store.ts";
import { recipeOf } from "../../options/recipe.ts";
import { mendFullDevice } from "../../pipeline/memory.ts";
import { planSteps } from "../../pipeline/plan.ts";
import { type Counted, NOTHING, plus } from "../tallies.ts";
import { zipfText } from "../zipf_text.ts";

/** What a run does before its first stage: it hashes the checkpoint, and looks for NaN in it. */
export const OPENING = "opening";

/** A run's options, which name a model's folder and an empty store. Its text is made up. */
export type CountedOptions = Partial<Options> & Pick<RunOptions, "model" | "store" | "samples" | "seqLen" | "budget">;

/** A run, and the machine that it is counted for. */
export interface CountRequest extends Pick<Budget, "memory" | "deviceMemory"> {
  readonly options: CountedOptions;
  /** The multiply-adds that fill a submission. */
  readonly submissionWork: number;
}

/** What each stage of a run costs, `OPENING` among them. */
export interface CountedRun {
  readonly stages: Record<string, Counted>;
  readonly peakDeviceBytes: number;
  readonly peakMemoryBytes: number;
}

/** Counts a run. The device has no more than its budget, and what a stage repeats after filling it counts too. */
export async function countRun({ options, memory, deviceMemory, submissionWork }: CountRequest): Promise<CountedRun> {
  await using backend = new CountingBackend({ submissionWork, memoryBytes: deviceMemory });
  const budget = { memory, deviceMemory, spooledBytes: 0 };
  const read = (): Counted => {
    const { user, system } = cpuUsage();
    const times = { hostSeconds: performance.now() / 1000, processorSeconds: (user + system) / 1e6 };
    return { ...backend.tally, spooledBytes: budget.spooledBytes, ...times };
  };
  const readings: [string, Counted][] = [];
  await quantizeOn(backend, budget, options, (stage) => readings.push([stage, read()]));
  const ends = [...readings.slice(1).map(([, reading]) => reading), read()];
  const stages: CountedRun["stages"] = {};
  readings.forEach(([stage, start], i) => stages[stage] = plus(stages[stage] ?? NOTHING, plus(ends[i], start, -1)));
  return { stages, peakDeviceBytes: backend.peakBytes, peakMemoryBytes: peakMemory() };
}

/** Takes a model from its checkpoint to quantized weights on a given back end, and says when each stage begins. */
export async function quantizeOn(
  backend: Backend,
  budget: Budget,
  given: CountedOptions,
  onStage: (stage: string) => void = () => {},
): Promise<void> {
  const { samples, seqLen } = given;
  const options = { ...await resolveOptions(given), samples, seqLen, budget: given.budget };
  using model = await openCheckpoint(await openRepository(options.model, { reporter: silent }));
  const calibration = [zipfText(model.decoder.vocabulary, options.samples, options.seqLen)];
  await using store = await Store.open(options.store, silent);
  onStage(OPENING);
  const modelHash = (await Array.fromAsync(model.files, (path) => store.hashFile(path))).join();
  await checkWeights(model);
  const run = {
    options,
    recipe: recipeOf(options, model.decoder),
    model,
    modelHash,
    backend,
    budget,
    reporter: silent,
  };
  const { steps } = planSteps(run, { calibration, evaluation: [], tasks: [] }, "gptq");
  for (const step of steps) {
    const build = step.build.bind(step);
    step.build = (work, input): Promise<unknown> => {
      onStage(step.stage);
      // Checkpoints are saved by the clock, so with them the counts would not repeat.
      work.checkpoint = (): Promise<void> => Promise.resolve();
      return build(work, input);
    };
  }
  await runSteps(store, steps, () => false, (step, error) => mendFullDevice(run, step, error));
}
