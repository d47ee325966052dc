/** Takes a run from its options to a plan of steps, with its model, device and store open. */
import { resolve } from "node:path";
import type { Reporter } from "../../base/reporter.ts";
import { readGenerationConfig } from "../../formats/generation_config.ts";
import { loadTokenizer, type Tokenizer } from "../../formats/tokenizer.ts";
import { openDevice, type Processor } from "../../kernels/device.ts";
import { type Checkpoint, describeCheckpoint, openCheckpoint } from "../../models/checkpoint/checkpoint.ts";
import { openDrafter } from "../../models/checkpoint/drafter.ts";
import { type ModelFiles, openModelFiles } from "../../models/checkpoint/model_files.ts";
import { importedRotationsStep } from "../../stages/complete/imported.ts";
import { hashOfModel } from "../../stages/input_hashes.ts";
import { type ResourceLimits, resourceLimitsOf } from "../../workflow/machine.ts";
import { resolveOptions } from "../options/resolve.ts";
import type { Options } from "../options/schema.ts";
import { TimeEstimator } from "../../workflow/pace.ts";
import { isStore, Store } from "../../workflow/store.ts";
import { fitToModel, recipeOf, type RunWithOptions } from "../options/recipe.ts";
import { sizeLimitOf } from "../options/tensor_types.ts";
import { type CalibrationText, loadCalibration, openCalibration } from "./calibration.ts";
import { loadEvaluation, openEvaluation, warnOfOverlap } from "./evaluation.ts";
import { planFromConfig } from "./config_plan.ts";
import { tokenizerBytesOf } from "./file_size.ts";
import { budgetOn } from "./budget.ts";
import { needsCalibration, type Plan, planSteps, type Target } from "./plan.ts";
import { SharedInputs } from "./shared_inputs.ts";
import { loadTasks } from "./zero_shot.ts";

/** The threads and the memory that a run may use, and the processor that it computes on. */
export interface Machine extends ResourceLimits {
  readonly processor: Processor;
  /** Whether this process only submits the run to Slurm, so that none of this holds for its jobs. */
  readonly submits?: boolean;
}

/** A run that has been checked and planned. Disposing it closes its model, device and store. */
export interface Prepared extends Plan, AsyncDisposable {
  readonly run: RunWithOptions & { readonly machine: Machine; readonly reporter: TimeEstimator };
  readonly store: Store;
  readonly repository: ModelFiles;
  readonly checkpoint: Checkpoint;
  readonly tokenizer: Tokenizer;
  /** Absent if the way to the target reads no calibration text. */
  readonly calibration?: readonly CalibrationText[];
}

/**
 * Checks a run and plans its steps up to `target`. The cheap checks come first, so that a fault in the options, the
 * texts or the model's config is found before any weight is downloaded. Runs that are given the same `shared` open
 * each input only once, and it is then the caller who closes them, by disposing `shared`.
 */
export async function prepare(
  given: Partial<Options>,
  target: Target,
  reporter: Reporter,
  shared?: SharedInputs,
): Promise<Prepared> {
  await using opened = new AsyncDisposableStack();
  const inputs = shared ?? opened.use(new SharedInputs());
  const resolved = await resolveOptions(given);
  await isStore(resolve(resolved.store)); // This throws for a folder that holds other files.
  const reading = { column: resolved.textColumn ?? undefined, encoding: resolved.textEncoding ?? undefined, reporter };
  const calibrationKey = ["calibration", resolved.calibration, reading.column, reading.encoding];
  const evaluationKey = ["evaluation", resolved.eval, reading.column, reading.encoding];
  const calibrationSources = await inputs.read(calibrationKey, () => openCalibration(resolved.calibration, reading));
  const evaluationSources = await inputs.read(evaluationKey, () => openEvaluation(resolved.eval, reading));

  const modelKey = [resolved.model, resolved.adapter];
  const repository = await inputs.read(["files", modelKey], () => openModelFiles(resolved, { reporter }));
  const { decoder, config } = await inputs.read(
    ["config", modelKey],
    () => describeCheckpoint(repository, reporter, { needsWeights: true }),
  );
  const options = fitToModel(resolved, decoder);
  const recipe = recipeOf(options, decoder);

  const tokenizer = await inputs.read(["tokenizer", modelKey], () => loadTokenizer(repository));
  const { vocabulary } = decoder;
  const hasSize = sizeLimitOf(options) !== null;
  const tokenizerBytes = hasSize ? await tokenizerBytesOf(tokenizer, decoder) : undefined;
  // This refuses a size that is too small.
  if (hasSize) await planFromConfig(resolved, config, target, tokenizerBytes);
  const readEndTokens = async (): Promise<readonly number[]> =>
    (await readGenerationConfig(repository, config, tokenizer)).ends;
  const calibration = needsCalibration(recipe, target)
    ? await inputs.read(
      [calibrationKey, modelKey, options.seqLen, options.samples, options.windows, options.seed, recipe.ownText],
      () =>
        loadCalibration(calibrationSources, { options, recipe }, { tokenizer, vocabulary, readEndTokens }, reporter),
    )
    : undefined;
  const evaluation = target === "eval"
    ? await inputs.read(
      [evaluationKey, modelKey, options.seqLen, options.evalWindows],
      () => loadEvaluation(evaluationSources, options, tokenizer, vocabulary),
    )
    : [];
  warnOfOverlap(calibration ?? [], evaluation, reporter);
  const tasks = target === "eval"
    ? await inputs.read(
      ["tasks", modelKey, options.tasks, options.taskLimit, reading.encoding],
      () => loadTasks(options, decoder, tokenizer, reporter),
    )
    : [];

  const machineKey = [options.device, options.threads, options.memory, options.deviceMemory];
  const limits = await inputs.read(["limits", machineKey], () => resourceLimitsOf(options));
  const { backend, processor } = await inputs.open(["device", machineKey], () => openDevice(options.device, limits));
  const machine = { ...limits, processor };
  const model = await inputs.open(["weights", modelKey], () => openCheckpoint(repository));
  const budget = budgetOn(limits, processor, { backend, recipe, model });

  const drafter = openDrafter(model);
  const planRun = async (run: RunWithOptions, hashFile: (path: string) => Promise<string>): Promise<Plan> => {
    const path = options.rotations;
    const imported = path === null ? undefined : await importedRotationsStep(run, path, await hashFile(path));
    return planSteps(run, { calibration, evaluation, tasks, imported, tokenizerBytes, drafter }, target);
  };
  // Planning refuses options that do not go together. A trial without hashes does that before the slow hashing.
  const unhashedRun = {
    options,
    recipe,
    model,
    modelHash: "",
    backend,
    budget,
    machine,
    reporter: new TimeEstimator(reporter),
  };
  await planRun(unhashedRun, () => Promise.resolve(""));

  const store = await inputs.open(["store", options.store], () => Store.open(options.store, reporter));
  const fileHashes = await store.hashFiles(model.files, model.noteScan);
  const run = { ...unhashedRun, modelHash: hashOfModel(model, fileHashes) };
  const plan = await planRun(run, (path) => store.hashFile(path));
  const resources = opened.move();
  return {
    ...plan,
    run,
    store,
    repository,
    checkpoint: model,
    tokenizer,
    calibration,
    [Symbol.asyncDispose]: () => resources.disposeAsync(),
  };
}
