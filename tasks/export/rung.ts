/** The export of one model: all that can be checked before the work, and then the work. */
import { join, resolve } from "node:path";
import { RunError } from "../../base/errors.ts";
import type { Reporter } from "../../base/reporter.ts";
import { bitsPerWeightOf } from "../../models/bits_per_weight.ts";
import { describeSourceQuantization } from "../../models/checkpoint/quantized/decode.ts";
import { quantizedEvalStep } from "../../stages/eval/step.ts";
import { zeroShotStep } from "../../stages/eval/zero_shot.ts";
import { openNetwork } from "../../stages/gptq/artifact.ts";
import { isDiskFull } from "../../workflow/disk.ts";
import { inOrder, type Step } from "../../workflow/graph.ts";
import type { Digests } from "../../workflow/hashing.ts";
import type { Artifact } from "../../workflow/store.ts";
import { areFromFirstReleases } from "../options/first_releases.ts";
import { withOptions } from "../options/recipe.ts";
import { type Options, precisionOf, withoutLimits } from "../options/schema.ts";
import { sizeLimitOf } from "../options/tensor_types.ts";
import { execute } from "../pipeline/pipeline.ts";
import { prepare, type Prepared } from "../pipeline/prepare.ts";
import { describeResult, type Result } from "../pipeline/result.ts";
import type { SharedInputs } from "../pipeline/shared_inputs.ts";
import { addModel } from "./add_model.ts";
import { type Companions, readCompanions, writeCompanions } from "./companions.ts";
import { writeConfig } from "./config_file.ts";
import { isTensorFile, weightBytes } from "./file_names.ts";
import { rethrowWithFixes } from "./fixes.ts";
import { readContents } from "./folder_contents.ts";
import type { PlannedRun, Writer } from "./format.ts";
import type { CardSubject } from "./front_matter.ts";
import { SPLIT_HEADER_BYTES } from "./gguf/splits.ts";
import { companionsWithoutOrigins, publicReference, withoutOrigins, withoutPaths } from "./local_paths.ts";
import { inputHashes, type RunRecord, scoresOf } from "./manifest.ts";
import { checkOutput, digestsOf, OutputFolder } from "./output_folder.ts";
import { type NewModel, placementOf } from "./placement.ts";
import { type Flags, shortFlags } from "./repeat_command.ts";
import type { RungRequest } from "./request.ts";
import { readSourceCard } from "./source_card.ts";
import { testingOf } from "./testing.ts";
import { type ExportFormat, WRITERS } from "./writers.ts";

/** What the rungs of a ladder have in common. */
export interface Ladder {
  readonly out: string;
  readonly rungCount: number;
  readonly inputs: SharedInputs;
  readonly reporter: Reporter;
}

/** An export that has passed every check, and whose work can start. */
export interface Rung {
  /** The run that is scored and written. */
  readonly prepared: Prepared & PlannedRun;
  /** The run as it was asked for. It differs only for a format that holds the model before quantization. */
  readonly requested: Prepared;
  readonly model: NewModel;
  readonly write: Writer;
  readonly companions: Companions;
  /** The flags that make the model again. */
  readonly flags: Flags;
}

/** What was written of one model. */
export interface WrittenFiles {
  /** The model's precision, such as Q4_K_M. */
  readonly name: string;
  readonly format: ExportFormat;
  /** The folder that holds the model, which is the export's own or a sub-folder of it. */
  readonly path: string;
  /** The programs that load it. */
  readonly consumers: readonly string[];
  /** What whoever loads it should know. */
  readonly notes: readonly string[];
  /** The size of the files that hold its weights. Like `bitsPerWeight`, it is absent for the format `rotations`. */
  readonly bytes?: number;
  /** The bits of those files, divided by the number of the source's weights. */
  readonly bitsPerWeight?: number;
  /** The size and SHA-256 of each of its files, relative to `path`. */
  readonly files: Digests;
}

/** The result of one rung's run, and what was written of it. */
export interface RungResult extends Result {
  readonly export: WrittenFiles;
}

/** Plans a rung. Throws an `InputError` if its options are wrong, or if its format or the folder cannot take it. */
export async function prepareRung(request: RungRequest, ladder: Ladder): Promise<Rung> {
  const { options, format, publishing, command } = request;
  const { out, inputs, reporter } = ladder;
  const output = WRITERS[format];
  const requested = await prepare(options, "eval", reporter, inputs)
    .catch((error) => rethrowWithFixes(error, command));
  const { repository, checkpoint } = requested;
  // The path of an adapter's base model is known only once the adapter has been read.
  if (repository.base) await checkOutput(out, checkpoint.files);
  const source = await readSourceCard(repository, reporter);
  const scored = output.isUnquantized ? withoutQuantizers(requested) : requested;
  const prepared = { ...scored, ...publishing, source, rotated: scored.stages.complete !== undefined };
  const write = await Promise.try(() => output.writerFor(prepared))
    .catch((error) => rethrowWithFixes(error, command, prepared));
  const companions = await inputs.read(
    ["companions", repository.name, format],
    async () => companionsWithoutOrigins(await readCompanions(prepared, output.mergesTokenizerConfig)),
  );
  const model = {
    name: precisionOf(prepared.run.options),
    format,
    hashes: await inputHashes(requested),
    stem: output.fileStem?.(prepared),
    companions: ["config.json", ...companions.keys()],
    isInLadder: ladder.rungCount > 1,
  };
  placementOf(model, await readContents(out, prepared), out);
  const runFlags = await withoutPaths(await shortFlags(options, checkpoint.decoder), publicReference(source));
  return { prepared, requested, model, write, companions, flags: { ...runFlags, ...request.exportFlags } };
}

/** Runs a rung's pipeline, or takes it from the store, and adds its model to the folder. Gives the folder's files too. */
export async function exportRung(
  rung: Rung,
  { out, reporter }: Ladder,
): Promise<{ result: RungResult; folderFiles: Digests }> {
  const { prepared, model: { name, format } } = rung;
  const { run, stages, checkpoint } = prepared;
  await using staging = await OutputFolder.open(out);
  const artifacts = await execute(prepared);
  const result = await describeResult(prepared, artifacts);
  const artifactOf = (step?: Step): Artifact | undefined => step ? artifacts.get(step) : undefined;
  using network = await openNetwork(run, artifactOf(stages.fold), artifactOf(stages.gptq));
  try {
    const written = await rung.write(staging.path, { network, rotations: artifactOf(stages.complete) });
    await writeCompanions(staging.path, rung.companions);
    await writeConfig(staging.path, withoutOrigins(written.config), prepared.repository);
    const files = await digestsOf(staging.path);
    const bytes = weightBytes(files);
    const size = bytes > 0 ? { bytes, bitsPerWeight: bitsPerWeightOf(checkpoint, bytes) } : {};
    checkSize(prepared, files);

    const { store: _, ...options } = withoutLimits(rung.requested.run.options);
    const runRecord: RunRecord = {
      format,
      options: await withoutPaths(options as Options, publicReference(prepared.source)),
      hashes: await inputHashes(rung.requested, artifactOf(rung.requested.mixture?.writer)),
      ...scoresOf(result),
    };
    const consumers = [...written.consumers];
    const testing = testingOf(written, checkpoint.decoder.family);
    const notes = [...written.notes];
    const usage = { ...written.usage, lines: [...written.usage.lines] };
    const added = await addModel({
      planned: rung.model,
      record: { name, ...size, flags: rung.flags, consumers, testing, usage, notes, ...runRecord },
      files,
      run: areFromFirstReleases(options) ? { ...runRecord, options: options as Options } : runRecord,
    }, { out, contents: await readContents(out, prepared), staging, subject: subjectOf(prepared), reporter });

    const path = join(resolve(out), added.model.folder);
    const ownFiles = Object.fromEntries(added.model.files.map((name) => [name, files[name]]));
    const fileBits = areFromFirstReleases(options) ? undefined : size.bitsPerWeight;
    const cost = result.cost && { ...result.cost, bitsPerWeight: fileBits ?? result.cost.bitsPerWeight };
    return {
      result: { ...result, cost, export: { name, format, path, consumers, notes, ...size, files: ownFiles } },
      folderFiles: added.files,
    };
  } catch (error) {
    if (!isDiskFull(error)) throw error;
    throw new RunError(`The disk of --out ${out} is full. Make room and run again: the store has kept the work.`);
  }
}

/** Throws if the weights' files are larger than the user asked, apart from what splitting them has added. */
function checkSize({ run, checkpoint, splitBytes }: PlannedRun, files: Digests): void {
  const limit = sizeLimitOf(run.options);
  if (!limit || !run.recipe.weightFormat) return;
  const partCount = splitBytes === undefined ? 0 : Object.keys(files).filter(isTensorFile).length;
  const bytes = weightBytes(files) - partCount * SPLIT_HEADER_BYTES;
  const fits = "bytes" in limit ? bytes <= limit.bytes : bitsPerWeightOf(checkpoint, bytes) <= limit.bitsPerWeight;
  if (fits) return;
  throw new RunError(
    `The model came out at ${bytes} bytes, which is more than ${precisionOf(run.options)}, so it is not kept. ` +
      "This is a fault in thinquant. Please report it, and ask for a slightly smaller size meanwhile.",
  );
}

function subjectOf({ source, repo, checkpoint }: PlannedRun): CardSubject {
  const { layout, sourceQuantization } = checkpoint;
  return {
    source,
    repo,
    hasTowers: layout.towers !== undefined,
    sourceQuantization: sourceQuantization && describeSourceQuantization(sourceQuantization),
  };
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
