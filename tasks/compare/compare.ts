/** Scores GGUF files and exported folders against the dense model that they were made from. */
import { basename, dirname, resolve } from "node:path";
import { InputError } from "../../base/errors.ts";
import { type Reporter, silent } from "../../base/reporter.ts";
import { statOf } from "../../formats/hub/repository.ts";
import { drawSizePlot } from "../../formats/size_plot.ts";
import { loadTokenizer } from "../../formats/tokenizer.ts";
import { describeCheckpoint } from "../../models/checkpoint/checkpoint.ts";
import { openModelFiles } from "../../models/checkpoint/model_files.ts";
import { tensorSources } from "../../models/families/layout.ts";
import { type ComparedModel, comparisonStep, referenceStep } from "../../stages/eval/comparison.ts";
import { hashOfCompared } from "../../stages/input_hashes.ts";
import type { Text } from "../../stages/run.ts";
import { inspectSteps, runSteps, type Step } from "../../workflow/graph.ts";
import type { Artifact } from "../../workflow/store.ts";
import { writerIn } from "../cli/output.ts";
import { windowLengthFor } from "../options/effort.ts";
import { fitToModel } from "../options/recipe.ts";
import { resolveOptions } from "../options/resolve.ts";
import { type CompleteOptions, flagOf, type Options } from "../options/schema.ts";
import { openEvaluation } from "../pipeline/evaluation.ts";
import { checkBudgets, mendFullDevice } from "../pipeline/memory.ts";
import { describeMachine } from "../pipeline/opening.ts";
import { prepare, type Prepared } from "../pipeline/prepare.ts";
import type { Source } from "./candidate.ts";
import { findInputs, type Input } from "./inputs.ts";
import { plotLabels } from "./names.ts";
import { type Comparison, describeComparison, type ScoredText } from "./result.ts";
import { asInLlamaCpp, checkTokensAreKnown, loadComparedText, scoredPositions } from "./texts.ts";

/** The options of a run that `compare` takes too. */
export const SHARED_OPTIONS = [
  "model",
  "eval",
  "adapter",
  "device",
  "threads",
  "memory",
  "deviceMemory",
  "store",
  "seqLen",
  "evalWindows",
  "textColumn",
  "textEncoding",
] as const;

/** What to compare, and on which text. `model` is the dense model, and must be given. */
export interface CompareOptions extends Partial<Pick<Options, typeof SHARED_OPTIONS[number]>> {
  /** GGUF files, and exported folders. A folder stands for every model in it. */
  readonly files: readonly string[];
  /** Scores the tokens that llama-perplexity does, and not all of each window. */
  readonly likeLlamaCpp?: boolean;
  /** The SVG file to which the plot is written. Without it there is no plot. */
  readonly out?: string;
}

/** The options of a run that leaves the model as it is, and so needs no calibration. */
const DENSE_RUN: Partial<Options> = { preset: "paper", rotation: "none", bits: "w16" };

/** The GGUF presets' longest default window, which only a model with learned positions gets. */
const LONGEST_DEFAULT_WINDOW = 2048;

/** llama-perplexity's default `--ctx-size`. */
const LLAMA_CPP_WINDOW = 512;

/**
 * Scores each file against the dense model, or takes its scores from the store. Throws an `InputError` before any long
 * work if a file cannot be read, or belongs to another model.
 */
export async function compare(
  { files, likeLlamaCpp = false, out, ...given }: CompareOptions,
  { reporter = silent }: { readonly reporter?: Reporter } = {},
): Promise<Comparison> {
  checkRequest(files, given);
  const options = await resolveOptions({ ...given, ...DENSE_RUN });
  const writePlot = out === undefined ? undefined : await plotWriter(out);
  const reading = { column: options.textColumn ?? undefined, encoding: options.textEncoding ?? undefined, reporter };
  const corpora = await openEvaluation(options.eval, reading);
  const source = await describeSource(options, reporter);
  const inputs = await findInputs(files, source);
  const length = windowLengthOf(options, source, likeLlamaCpp);
  const texts = await Array.fromAsync(corpora.values(), async (corpus) => {
    const text = await loadComparedText(corpus, source, length, options.evalWindows ?? undefined);
    return likeLlamaCpp ? asInLlamaCpp(text, source, inputs) : text;
  });
  for (const input of inputs) texts.forEach((text) => checkTokensAreKnown(text, input));

  const { eval: _texts, ...machineAndModel } = given;
  await using prepared = await prepare({ ...machineAndModel, ...DENSE_RUN, seqLen: length }, "model", reporter);
  const scored = await scoreInputs(prepared, inputs, texts);
  const positions = scoredPositions(length, likeLlamaCpp);
  const comparison = await describeComparison(prepared, inputs, scored, { positions, likeLlamaCpp });
  if (!writePlot) return comparison;
  const labels = plotLabels(inputs.map(({ name }) => name));
  const points = comparison.files.map((file, index) => ({
    ...file,
    label: labels[index],
    series: inputs[index].ladder,
  }));
  await writePlot(await drawSizePlot(points, `Against ${source.name}, on ${texts.map(({ name }) => name).join(", ")}`));
  return { ...comparison, plot: resolve(out!) };
}

function checkRequest(files: readonly string[], options: Partial<Options>): void {
  if (!Array.isArray(files) || files.length === 0 || !files.every((file) => typeof file === "string")) {
    throw new InputError("Give the files to compare: GGUF files, or exported folders.");
  }
  if (options.model === undefined) throw new InputError("Give --model, the dense model that the files were made from.");
  const stranger = Object.keys(options).find((name) => !SHARED_OPTIONS.some((shared) => shared === name));
  if (stranger !== undefined) throw new InputError(`${flagOf(stranger)} is not an option of compare.`);
}

/** Checks that the plot can be written. Its name must end in .svg, so that it cannot replace a model's file. */
async function plotWriter(out: string): Promise<(svg: string) => Promise<void>> {
  if (!/\.svg$/i.test(out) || (await statOf(out))?.isDirectory) {
    throw new InputError(`--out must name the plot's file, like compare.svg, not ${JSON.stringify(out)}.`);
  }
  const write = await writerIn(dirname(resolve(out)));
  return (svg) => write(basename(out), svg);
}

/** Reads the dense model's config and tokenizer, and none of its weights. */
async function describeSource(options: CompleteOptions, reporter: Reporter): Promise<Source> {
  // `prepare` opens the model again, and then gives these notes and warnings.
  const repository = await openModelFiles(options, {
    reporter: { ...silent, progress: reporter.progress.bind(reporter) },
  });
  const { decoder, layout, config } = await describeCheckpoint(repository);
  const shapes = new Map([...tensorSources(decoder, layout)].map(([name, { shape }]) => [name, shape]));
  return { name: options.model, decoder, shapes, config, tokenizer: await loadTokenizer(repository) };
}

/** By default the windows are as long as those on which the GGUF presets score an export. */
function windowLengthOf(options: CompleteOptions, { decoder }: Source, likeLlamaCpp: boolean): number {
  const usualLength = likeLlamaCpp ? LLAMA_CPP_WINDOW : windowLengthFor(decoder, LONGEST_DEFAULT_WINDOW);
  const requested = options.seqLen ?? Math.min(usualLength, decoder.context);
  // This refuses a window that is longer than the model's context.
  const { seqLen } = fitToModel({ ...options, seqLen: requested }, decoder);
  const [start, end] = scoredPositions(seqLen, likeLlamaCpp);
  if (start >= end) throw new InputError(`--like-llama-cpp scores no token of a window of ${seqLen}. Raise --seq-len.`);
  return seqLen;
}

/** Runs the steps that the store lacks. The dense model goes through each text once, however many files there are. */
async function scoreInputs(
  prepared: Prepared,
  inputs: readonly Input[],
  texts: readonly Text[],
): Promise<ScoredText[]> {
  const { run, store } = prepared;
  const models = await Array.fromAsync(inputs, async (input): Promise<ComparedModel> => {
    const { name, format, files, symmetricActivations, open } = input;
    const fileHashes = await Array.fromAsync(files, (file) => store.hashFile(file));
    return { name, hash: hashOfCompared(format, fileHashes), symmetricActivations, open };
  });
  const plans = texts.map((text) => {
    const dense = referenceStep(run, text);
    return { text, dense, files: models.map((model) => comparisonStep(run, text, dense, model)) };
  });
  const steps = plans.flatMap(({ dense, files }) => [dense, ...files]);
  const standings = await inspectSteps(store, steps);
  if (steps.some((step) => !standings.get(step)!.artifact)) {
    checkBudgets(prepared, ["eval"]);
    run.reporter.info(describeMachine(run));
  }
  const recover = (step: Step, error: unknown): Promise<boolean> =>
    mendFullDevice(run, { ...step, stage: "eval" }, error);
  const artifacts = await runSteps(store, steps, () => false, recover);
  const artifactOf = (step: Step): Artifact => artifacts.get(step)!;
  return plans.map(({ text, dense, files }) => ({ text, dense: artifactOf(dense), files: files.map(artifactOf) }));
}
