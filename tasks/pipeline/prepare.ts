import { resolve } from "node:path";
import { InputError } from "../../base/errors.ts";
import type { Reporter } from "../../base/reporter.ts";
import { readGenerationConfig } from "../../formats/generation_config.ts";
import { type Corpus, openCorpus } from "../../formats/text/corpus.ts";
import { loadTokenizer, type Tokenizer } from "../../formats/tokenizer.ts";
import { openDevice, type Processor } from "../../kernels/device.ts";
import { type Checkpoint, describeCheckpoint, openCheckpoint } from "../../models/checkpoint/checkpoint.ts";
import { type ModelFiles, openModelFiles } from "../../models/checkpoint/model_files.ts";
import { importedRotationsStep } from "../../stages/complete/imported.ts";
import { hashOfModel } from "../../stages/input_hashes.ts";
import type { Run, Text } from "../../stages/run.ts";
import type { Step } from "../../workflow/graph.ts";
import { type Allowance, allowanceOf } from "../../workflow/machine.ts";
import { resolveOptions } from "../options/resolve.ts";
import type { Options } from "../options/schema.ts";
import { Pace } from "../../workflow/pace.ts";
import { isStore, Store } from "../../workflow/store.ts";
import { DEFAULT_TEXT, fitToModel, recipeOf, type RunWithOptions } from "../options/recipe.ts";
import { type CalibrationText, loadCalibration, openCalibration } from "./calibration.ts";
import { needsCalibration, type Plan, planSteps, type Target } from "./plan.ts";
import { loadText, overlaps } from "./texts.ts";
import { loadTasks } from "./zero_shot.ts";

/** What a run was allowed, and what it computes on. */
export interface Machine extends Allowance {
  readonly processor: Processor;
  /** Whether this process only submits the run, so that none of this holds for its jobs. */
  readonly submits?: boolean;
}

/** A run that has been checked and planned, with its model, device and store open. */
export interface Prepared extends Plan, AsyncDisposable {
  readonly run: RunWithOptions & { readonly machine: Machine; readonly reporter: Pace };
  readonly store: Store;
  readonly repository: ModelFiles;
  readonly checkpoint: Checkpoint;
  readonly tokenizer: Tokenizer;
  readonly calibration?: readonly CalibrationText[];
}

/** Finds every fault in the options, the texts and the model's config before any weight is downloaded. */
export async function prepare(given: Partial<Options>, target: Target, reporter: Reporter): Promise<Prepared> {
  const resolved = await resolveOptions(given);
  await isStore(resolve(resolved.store)); // Refuses a folder that holds other files.
  const [column, encoding] = [resolved.textColumn ?? undefined, resolved.textEncoding ?? undefined];
  const reading = { column, encoding, reporter };
  const calibrationTexts = await openCalibration(resolved.calibration, reading);
  const references = [...new Set(resolved.eval)];
  const corpora = await Array.fromAsync(
    references,
    (reference) => openCorpus(reference, { ...reading, role: "evaluation" }),
  );
  const twice = corpora.find(({ name }, i) => corpora.findIndex((other) => other.name === name) < i);
  if (twice) {
    throw new InputError(`Two texts of --eval are both named "${twice.name}". Rename one, since scores go by name.`);
  }

  const repository = await openModelFiles(resolved, { reporter });
  const { decoder, decoder: { vocabulary }, config } = await describeCheckpoint(repository, reporter);
  const options = fitToModel(resolved, decoder);
  const recipe = recipeOf(options, decoder);
  const tokenizer = await loadTokenizer(repository);
  const load = (corpus: Corpus, count?: number): Promise<Text> =>
    loadText(corpus, tokenizer, { length: options.seqLen, count, vocabulary });
  const ends = async (): Promise<readonly number[]> => (await readGenerationConfig(repository, config, tokenizer)).ends;
  const calibration = needsCalibration(recipe, target)
    ? await loadCalibration(calibrationTexts, options, { tokenizer, vocabulary, ends }, reporter)
    : undefined;
  const evaluation = await Array.fromAsync(
    target === "eval" ? corpora : [],
    (corpus, i) =>
      load(corpus, options.evalWindows ?? (references[i] === DEFAULT_TEXT.name ? DEFAULT_TEXT.evalWindows : undefined)),
  );
  for (
    const text of evaluation.filter((text) => calibration?.some((seen) => "tokens" in seen && overlaps(seen, text)))
  ) {
    reporter.warn(
      `"${text.name}" is scored on text that calibration also sees, so the quantized model will look too good.`,
    );
  }

  const tasks = target === "eval" ? await loadTasks(options, decoder, tokenizer, reporter) : [];

  await using opened = new AsyncDisposableStack();
  const allowance = allowanceOf(options);
  const { backend, processor } = opened.use(await openDevice(options.device, allowance));
  const machine = { ...allowance, processor };
  const model = opened.use(await openCheckpoint(repository));
  const budget = {
    memory: machine.memory,
    deviceMemory: backend.capabilities.separateMemory ? machine.deviceMemory : 0,
    spooledBytes: 0,
  };
  const sources = { calibration, evaluation, tasks };
  // Planning finds the options that do not go together, which should not wait for the weights to be hashed.
  const unhashed = { options, recipe, model, modelHash: "", backend, budget, machine, reporter: new Pace(reporter) };
  const { rotations } = options;
  const importing = (run: Run, hash: string): Promise<Step> | undefined =>
    rotations === null ? undefined : importedRotationsStep(run, rotations, hash);
  planSteps(unhashed, { ...sources, imported: await importing(unhashed, "") }, target);

  const store = opened.use(await Store.open(options.store, reporter));
  const weights = await Array.fromAsync(model.files, (path) => store.hashFile(path));
  const modelHash = hashOfModel(model, weights);
  const run = { ...unhashed, modelHash };
  const imported = await importing(run, rotations === null ? "" : await store.hashFile(rotations));
  const plan = planSteps(run, { ...sources, imported }, target);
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
