import { join, resolve } from "node:path";
import { InputError, RunError } from "../../base/errors.ts";
import { type Reporter, silent } from "../../base/reporter.ts";
import { quantizedEvalStep } from "../../stages/eval/step.ts";
import { zeroShotStep } from "../../stages/eval/zero_shot.ts";
import { openNetwork } from "../../stages/gptq/artifact.ts";
import { isDiskFull } from "../../workflow/disk.ts";
import { inOrder, type Step } from "../../workflow/graph.ts";
import { digestOf, type Digests } from "../../workflow/hashing.ts";
import { resolveOptions } from "../options/resolve.ts";
import { type Options, precisionOf } from "../options/schema.ts";
import type { Artifact } from "../../workflow/store.ts";
import { withOptions } from "../options/recipe.ts";
import { execute } from "../pipeline/pipeline.ts";
import { prepare, type Prepared } from "../pipeline/prepare.ts";
import { describeResult, type Result } from "../pipeline/result.ts";
import { readCompanions, writeCompanions } from "./companions.ts";
import { writeConfig } from "./config_file.ts";
import { provenanceOf, writeManifest } from "./manifest.ts";
import { type Card, countWeights, MODEL_CARD, modelCard } from "./model_card.ts";
import { checkOutput, digestsOf, OutputFolder } from "./output_folder.ts";
import { chooseFormat, type ExportFormat, WRITERS } from "./writers.ts";

export type { ExportFormat };

/** A run's options, with the folder to write and the format, which a `grid` other than integers implies. */
export type ExportOptions = Partial<Options> & { readonly format?: ExportFormat; readonly out: string };

/** The result of the run that was exported, and what was written. */
export interface ExportResult extends Result {
  readonly export: {
    readonly format: ExportFormat;
    readonly path: string;
    /** The programs that load it. */
    readonly consumers: readonly string[];
    /** What whoever loads it should know. */
    readonly notes: readonly string[];
    /** The size and SHA-256 of each file, except for the manifest that lists them. */
    readonly files: Digests;
  };
}

/**
 * Runs the pipeline, or takes it from the store, and writes the model that it scored into the folder `out`, with its
 * tokenizer, config and model card. Throws an `InputError` before any work if the format cannot express the run, or if
 * `out` holds anything but an earlier export.
 */
export async function exportModel(
  { format: requestedFormat, out, ...options }: ExportOptions,
  { reporter = silent }: { readonly reporter?: Reporter } = {},
): Promise<ExportResult> {
  const { model, store, rotations, grid } = await resolveOptions(options);
  const format = chooseFormat(requestedFormat, grid);
  const output = WRITERS[format];
  if (typeof out !== "string" || out === "") throw new InputError("--out must name a folder.");
  await checkOutput(out, [store, ...await existingPaths([model, rotations])]);
  await using requested = await prepare(options, "eval", reporter);
  // The path of an adapter's base model is known only once the adapter has been read.
  if (requested.repository.base) await checkOutput(out, requested.checkpoint.files);
  const prepared = output.isUnquantized ? withoutQuantizers(requested) : requested;
  const { run, stages } = prepared;
  const planned = { ...prepared, rotated: stages.complete !== undefined };
  const write = await output.writerFor(planned);
  const companions = await readCompanions(planned, output.mergesTokenizerConfig);
  await using folder = await OutputFolder.open(out);

  const artifacts = await execute(prepared);
  const result = await describeResult(prepared, artifacts);
  const artifactOf = (step?: Step): Artifact | undefined => step ? artifacts.get(step) : undefined;
  using network = await openNetwork(run, artifactOf(stages.fold), artifactOf(stages.gptq));
  try {
    const { config, ...written } = await write(folder.path, { network, rotations: artifactOf(stages.complete) });
    await writeCompanions(folder.path, companions);
    await writeConfig(folder.path, config, prepared.repository);
    const provenance = await provenanceOf(requested, artifactOf(requested.mixture?.writer));
    const files = await writeCard(folder.path, {
      ...written,
      ...provenance,
      format,
      precision: precisionOf(result.options),
      weights: countWeights(prepared.checkpoint),
      scores: result,
    });
    await writeManifest(folder.path, { format, provenance, scores: result, files });
    await folder.publish();
    const { consumers, notes } = written;
    return { ...result, export: { format, path: resolve(out), consumers, notes, files } };
  } catch (error) {
    if (!isDiskFull(error)) throw error;
    throw new RunError(`The disk of --out ${out} is full. Make room and run again: the store has kept the work.`);
  }
}

/** Gives the real paths of those that exist. A model's name may also be a hub id. */
async function existingPaths(paths: readonly (string | null)[]): Promise<string[]> {
  const realPaths = await Promise.all(
    paths.map((path) => path === null ? null : Deno.realPath(path).catch(() => null)),
  );
  return realPaths.filter((path) => path !== null);
}

/**
 * Keeps a run's rotations and fold, but scores it without any quantizer. `--bits` still decides how SpinQuant trains.
 */
function withoutQuantizers(prepared: Prepared): Prepared {
  const run = withOptions(prepared.run, { ...prepared.run.options, bits: "w16" });
  const { fold } = prepared.stages;
  const scores = prepared.scores.map((score) => (
    { ...score, quantized: quantizedEvalStep(run, score.text, { dense: score.dense, fold }) }
  ));
  const tasks = prepared.tasks.map((score) => ({ ...score, quantized: zeroShotStep(run, score.task, { fold }) }));
  const evalSteps = [...tasks, ...scores].flatMap((score): Step[] => [score.dense, score.quantized]);
  const steps = inOrder(fold ? [fold, ...evalSteps] : evalSteps);
  return { ...prepared, run, scores, tasks, steps, stages: { ...prepared.stages, gptq: undefined } };
}

/** Writes the model card, which lists the folder's files, and gives the digests of those files and of the card. */
async function writeCard(folder: string, card: Omit<Card, "files">): Promise<Digests> {
  const files = await digestsOf(folder);
  const path = join(folder, MODEL_CARD);
  await Deno.writeTextFile(path, modelCard({ ...card, files }));
  return { ...files, [MODEL_CARD]: await digestOf(path) };
}
