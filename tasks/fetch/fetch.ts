/** Downloads all that a run and its export read from the hub, so that both work on a machine without a network. */
import { sumOf } from "../../base/array.ts";
import { type Reporter, silent } from "../../base/reporter.ts";
import { readGenerationConfig } from "../../formats/generation_config.ts";
import { hubSettings } from "../../formats/hub/settings.ts";
import type { Corpus } from "../../formats/text/corpus.ts";
import { SELF } from "../../formats/text/references.ts";
import { loadTokenizer, type Tokenizer } from "../../formats/tokenizer.ts";
import { parseTasks, readQuestions } from "../../formats/zero_shot/sources.ts";
import { describeCheckpoint, openCheckpoint } from "../../models/checkpoint/checkpoint.ts";
import { type ModelFiles, openModelFiles } from "../../models/checkpoint/model_files.ts";
import { readCompanions } from "../export/companions.ts";
import { withImpliedOptions } from "../export/implied_options.ts";
import { rungsOf } from "../export/ladder.ts";
import type { ExportOptions } from "../export/request.ts";
import { readSourceCard } from "../export/source_card.ts";
import { findSourceFiles } from "../export/source_files.ts";
import { fitToModel, recipeOf } from "../options/recipe.ts";
import { resolveOptions } from "../options/resolve.ts";
import type { CompleteOptions } from "../options/schema.ts";
import { openCalibration } from "../pipeline/calibration.ts";
import { openEvaluation } from "../pipeline/evaluation.ts";
import { SharedInputs } from "../pipeline/shared_inputs.ts";

/** The options of a run or of an export. Those that only say where or how to write have no effect. */
export type FetchOptions = Partial<ExportOptions>;

/** What is at hand once `fetchInputs` has finished. `--json` prints exactly this. */
export interface FetchResult {
  /** The Hugging Face cache, which the machine without a network must be able to read. */
  readonly cache: string;
  /** Only presets that name different models give more than one. */
  readonly models: readonly FetchedModel[];
  /** The names of the texts for calibration and scoring. */
  readonly texts: readonly string[];
  /** The names of the zero-shot tasks. */
  readonly tasks: readonly string[];
}

/** A model whose files are all on disk. */
export interface FetchedModel {
  readonly name: string;
  /** The model that it is merged into, if it is an adapter. */
  readonly base?: string;
  /** The size of the files of weights. */
  readonly weightBytes: number;
}

/**
 * Fills the Hugging Face cache with the model, any adapter's base, the small files that exports carry, the texts and
 * the tasks. It computes nothing, and opens neither a device nor the store. Without the hub, it throws unless the cache
 * is known to be complete.
 */
export async function fetchInputs(
  { format, out: _out, repo: _repo, splitSize: _splitSize, ...options }: FetchOptions = {},
  { reporter = silent }: { readonly reporter?: Reporter } = {},
): Promise<FetchResult> {
  const runs = await Array.fromAsync(
    await rungsOf(options),
    (rung) => resolveOptions(withImpliedOptions(format, rung)),
  );
  await using inputs = new SharedInputs();
  const models = new Set<FetchedModel>();
  const texts = new Set<string>();
  const tasks = new Set<string>();
  // As in a run, the cheap checks come first, so that a fault in any of them is found before the weights are fetched.
  const checkedRuns = await Array.fromAsync(runs, (run) => checkRun(run, inputs, reporter));
  for (const { run, repository, tokenizer, corpora } of checkedRuns) {
    for (const corpus of corpora) {
      await startReading(corpus, tokenizer);
      texts.add(corpus.name);
    }
    for (const task of run.tasks === null ? [] : parseTasks(run.tasks)) {
      await readQuestions(task, { reporter, limit: 1, encoding: run.textEncoding ?? undefined });
      tasks.add(task.name);
    }
    models.add(await inputs.read(["model", run.model, run.adapter], () => fetchModel(repository, tokenizer, reporter)));
  }
  return { cache: hubSettings().cache, models: [...models], texts: [...texts], tasks: [...tasks] };
}

/** A run whose options fit its model, and whose texts exist. */
interface CheckedRun {
  readonly run: CompleteOptions;
  readonly repository: ModelFiles;
  readonly tokenizer: Tokenizer;
  readonly corpora: readonly Corpus[];
}

async function checkRun(run: CompleteOptions, inputs: SharedInputs, reporter: Reporter): Promise<CheckedRun> {
  const reading = { column: run.textColumn ?? undefined, encoding: run.textEncoding ?? undefined, reporter };
  const calibration = await openCalibration(run.calibration, reading);
  const evaluation = await openEvaluation(run.eval, reading);
  const corpora = [...calibration.filter((source) => source !== SELF), ...evaluation.values()];

  const modelKey = [run.model, run.adapter];
  const repository = await inputs.read(["files", modelKey], () => openModelFiles(run, { reporter, strict: true }));
  const { decoder } = await inputs.read(
    ["config", modelKey],
    () => describeCheckpoint(repository, reporter, { needsWeights: true }),
  );
  recipeOf(fitToModel(run, decoder), decoder); // This throws if the options do not fit the model.
  const tokenizer = await inputs.read(["tokenizer", modelKey], () => loadTokenizer(repository));
  return { run, repository, tokenizer, corpora };
}

/** A text on the hub is one file, which is downloaded when its first piece is read. */
async function startReading(corpus: Corpus, tokenizer: Tokenizer): Promise<void> {
  for await (const _ of corpus.pieces(tokenizer)) return;
}

/** Reads the model's files through the same functions as an export, in whichever format. */
async function fetchModel(repository: ModelFiles, tokenizer: Tokenizer, reporter: Reporter): Promise<FetchedModel> {
  using checkpoint = await openCheckpoint(repository);
  await findSourceFiles(repository);
  await readCompanions({ repository, tokenizer, checkpoint });
  await readGenerationConfig(repository, checkpoint.config, tokenizer);
  await readSourceCard(repository, reporter);
  const weightFiles = await Array.fromAsync(checkpoint.files, (path) => Deno.stat(path));
  return { name: repository.name, base: repository.base?.name, weightBytes: sumOf(weightFiles, ({ size }) => size) };
}
