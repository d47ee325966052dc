/** Runs the real stages from `capture` to `gptq` on the counting back end, which counts GPU work without doing it. */
import { cpuUsage } from "node:process";
import { silent } from "../../../base/reporter.ts";
import { openRepository } from "../../../formats/hub/repository.ts";
import type { Backend } from "../../../kernels/backend.ts";
import { CountingBackend } from "../../../kernels/webgpu/counting.ts";
import { checkWeights, openCheckpoint } from "../../../models/checkpoint/checkpoint.ts";
import type { Openings } from "../../../stages/capture/own_text/openings.ts";
import type { Run } from "../../../stages/run.ts";
import type { Budget } from "../../../workflow/budget.ts";
import { runSteps } from "../../../workflow/graph.ts";
import { keepMemory, peakMemory } from "../../../workflow/memory.ts";
import { resolveOptions } from "../../options/resolve.ts";
import type { Options, RunOptions } from "../../options/schema.ts";
import { Store } from "../../../workflow/store.ts";
import { fitToModel, recipeOf } from "../../options/recipe.ts";
import { estimate } from "../../pipeline/estimate.ts";
import { mendFullDevice } from "../../pipeline/memory.ts";
import { planSteps, type Stage } from "../../pipeline/plan.ts";
import { addCosts, type Costs, ZERO_COSTS } from "../costs.ts";
import { zipfText } from "../zipf_text.ts";

/** The name for the work before the first stage, in which a run hashes the checkpoint and checks it for NaN. */
export const OPENING = "opening";

/** The options of a counted run. They name a model's folder and an empty store. Any calibration text is random. */
export type CountedOptions = Partial<Options> & Pick<RunOptions, "model" | "store">;

/** A run, and the memory of the machine that it is counted for. */
export interface CountRequest extends Pick<Budget, "memory" | "deviceMemory"> {
  readonly options: CountedOptions;
  /** The number of multiply-adds after which the queued work is submitted to the GPU. */
  readonly submissionWork: number;
}

/** The costs of each stage of a run, including `OPENING`. */
export interface CountedRun {
  readonly stages: Record<string, Costs>;
  readonly peakDeviceBytes: number;
  readonly peakMemoryBytes: number;
}

/** Counts a run. The mock GPU has only `deviceMemory`, and work that a stage repeats after running out counts too. */
export async function countRun({ options, memory, deviceMemory, submissionWork }: CountRequest): Promise<CountedRun> {
  await using backend = new CountingBackend({ submissionWork, memoryBytes: deviceMemory });
  const budget = { memory, deviceMemory, spooledBytes: 0 };
  const readCounters = (): Costs => {
    const { user, system } = cpuUsage();
    const times = { hostSeconds: performance.now() / 1000, processorSeconds: (user + system) / 1e6 };
    return { ...backend.tally, spooledBytes: budget.spooledBytes, ...times };
  };
  const stepStarts: { stage: string; counters: Costs }[] = [];
  await quantizeOn(backend, budget, options, (stage) => stepStarts.push({ stage, counters: readCounters() }));
  const finalCounters = readCounters();

  const stages: CountedRun["stages"] = {};
  for (const [index, { stage, counters }] of stepStarts.entries()) {
    const countersAtEnd = stepStarts[index + 1]?.counters ?? finalCounters;
    const stepCosts = addCosts(countersAtEnd, counters, -1);
    stages[stage] = addCosts(stages[stage] ?? ZERO_COSTS, stepCosts);
  }
  return { stages, peakDeviceBytes: backend.peakBytes, peakMemoryBytes: peakMemory() };
}

/** A run's budget, or a function that works it out from the run. */
export type BudgetRule = Budget | ((run: Pick<Run, "backend" | "recipe" | "model">) => Budget);

/** Quantizes a model on the given back end, and calls `onStage` whenever a step of a stage begins. */
export async function quantizeOn(
  backend: Backend,
  budget: BudgetRule,
  runOptions: CountedOptions,
  onStage: (stage: string) => void = () => {},
): Promise<void> {
  const resolved = await resolveOptions(runOptions);
  using model = await openCheckpoint(await openRepository(resolved.model, { reporter: silent }));
  const options = fitToModel(resolved, model.decoder);
  const recipe = recipeOf(options, model.decoder);
  const { vocabulary } = model.decoder;
  const text = recipe.writesOwnText
    ? { windows: options.samples, openings: plainOpenings(vocabulary) }
    : zipfText(vocabulary, options.samples, options.seqLen);
  await using store = await Store.open(options.store, silent);
  onStage(OPENING);
  const fileHashes = await store.hashFiles(model.files, model.noteScan);
  const modelHash = fileHashes.join();
  await checkWeights(model);
  const run = {
    options,
    recipe,
    model,
    modelHash,
    backend,
    budget: typeof budget === "function" ? budget({ backend, recipe, model }) : budget,
    reporter: silent,
  };
  const { steps } = planSteps(run, { calibration: [text], evaluation: [], tasks: [] }, "gptq");
  for (const step of steps) {
    const build = step.build.bind(step);
    step.build = (work, input): Promise<unknown> => {
      onStage(step.stage);
      // Progress is saved at intervals of time, which would make the counts differ from run to run.
      work.checkpoint = (): Promise<void> => Promise.resolve();
      return build(work, input);
    };
  }
  const expected = estimate(model.decoder, model.dtype, recipe, steps.map(({ stage }) => stage as Stage), run);
  using _keptMemory = keepMemory(run.budget, expected.memory);
  await runSteps(store, steps, () => false, (step, error) => mendFullDevice(run, step, error));
}

/** How a model without a tokenizer starts its own text: with any token, and no special ones. */
function plainOpenings(vocabulary: number): Openings {
  return {
    hash: "plain",
    plain: [],
    endTokens: [],
    unusedIds: [],
    firstToken: (random) => random.below(vocabulary),
    decode: (ids) => Array.from(ids).join(" "),
  };
}
