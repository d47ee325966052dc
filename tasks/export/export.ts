import { basename, join, resolve } from "node:path";
import { sizeOf, sumOf } from "../../base/array.ts";
import { InputError, RunError } from "../../base/errors.ts";
import { mapValues } from "../../base/records.ts";
import { type Reporter, silent } from "../../base/reporter.ts";
import { MAX_JSON_BYTES, readWhole } from "../../formats/json.ts";
import { SELF } from "../../formats/text/references.ts";
import type { OwnTextSummary } from "../../stages/capture/own_text/step.ts";
import { isFloatGrid } from "../../models/grids/floats.ts";
import { isMix } from "../../models/grids/mixes.ts";
import { quantizedEvalStep } from "../../stages/eval/step.ts";
import { zeroShotStep } from "../../stages/eval/zero_shot.ts";
import { openNetwork } from "../../stages/gptq/artifact.ts";
import { isDiskFull } from "../../workflow/disk.ts";
import { inOrder } from "../../workflow/graph.ts";
import { digestOf, type Digests } from "../../workflow/hashing.ts";
import { resolveOptions } from "../../workflow/options/resolve.ts";
import { type Options, precisionOf, withoutLimits } from "../../workflow/options/schema.ts";
import { withOptions } from "../options/recipe.ts";
import { execute } from "../pipeline/pipeline.ts";
import { prepare, type Prepared } from "../pipeline/prepare.ts";
import { describeResult, type Result } from "../pipeline/result.ts";
import { readCompanions, writeCompanions } from "./companions.ts";
import { compressedTensors } from "./compressed_tensors/mod.ts";
import { configText } from "./config_file.ts";
import type { Format, Written } from "./format.ts";
import { gguf } from "./gguf/mod.ts";
import { hf } from "./hf.ts";
import { modelCard } from "./model_card.ts";
import { onnx } from "./onnx/mod.ts";
import { checkOutput, digestsOf, MANIFEST, OutputFolder } from "./output_folder.ts";
import { rotations } from "./rotations.ts";

const FORMATS = { hf, "compressed-tensors": compressedTensors, gguf, onnx, rotations } satisfies Record<string, Format>;

/** The name of a format. */
export type ExportFormat = keyof typeof FORMATS;

/** The names of all formats. */
export const EXPORT_FORMATS = Object.keys(FORMATS) as ExportFormat[];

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
    /** Each file's size and SHA-256, but for the manifest that lists them. */
    readonly files: Digests;
  };
}

/**
 * Runs the pipeline, or takes it from the store, and writes the model that it scored into the folder `out`, with its
 * tokenizer, config and model card. Throws an `InputError` before any work if the format cannot express the run, or if
 * `out` holds anything but an earlier export.
 */
export async function exportModel(
  { format: given, out, ...options }: ExportOptions,
  { reporter = silent }: { readonly reporter?: Reporter } = {},
): Promise<ExportResult> {
  const { model, store, rotations, grid } = await resolveOptions(options);
  const format = given ?? (isMix(grid) ? "gguf" : isFloatGrid(grid) ? "compressed-tensors" : undefined);
  if (format === undefined || !EXPORT_FORMATS.includes(format)) {
    const instead = format === undefined
      ? "unless a preset such as q4_k_m or nvfp4 implies it"
      : `not ${JSON.stringify(format)}`;
    throw new InputError(`--format must be one of ${EXPORT_FORMATS.join(" | ")}, ${instead}.`);
  }
  if (typeof out !== "string" || out === "") throw new InputError("--out must name a folder.");
  await checkOutput(out, [store, ...await existing([model, rotations])]);
  await using whole = await prepare(options, "eval", reporter);
  // Only now is it known where an adapter's base lies.
  if (whole.repository.base) await checkOutput(out, whole.checkpoint.files);
  const prepared = format === "hf" ? unquantized(whole) : whole;
  const { run, stages } = prepared;
  const subject = { ...prepared, rotated: stages.complete !== undefined };
  const write = await FORMATS[format](subject);
  // transformers.js reads only tokenizer.json and tokenizer_config.json.
  const companions = await readCompanions(subject, format === "onnx");
  await using folder = await OutputFolder.open(out);

  const artifacts = await execute(prepared);
  const result = await describeResult(prepared, artifacts);
  const [complete, fold, gptq] = [stages.complete, stages.fold, stages.gptq].map((step) => step && artifacts.get(step));
  using network = await openNetwork(run, fold, gptq);
  try {
    const written = await write(folder.path, { network, rotations: complete });
    await writeCompanions(folder.path, companions);
    const ownText = whole.mixture?.writer && artifacts.get(whole.mixture.writer)?.summary as OwnTextSummary | undefined;
    const files = await describeExport(folder.path, format, whole, ownText, written, result);
    await folder.publish();
    const { consumers, notes } = written;
    return { ...result, export: { format, path: resolve(out), consumers, notes, files } };
  } catch (error) {
    if (!isDiskFull(error)) throw error;
    throw new RunError(`The disk of --out ${out} is full. Make room and run again: the store has kept the work.`);
  }
}

async function existing(paths: readonly (string | null)[]): Promise<string[]> {
  const found = await Promise.all(paths.map((path) => path !== null && Deno.realPath(path).catch(() => false)));
  return found.filter((path) => typeof path === "string");
}

/** The same rotations and fold, scored without any quantizer. `--bits` still decides how SpinQuant trains. */
function unquantized(prepared: Prepared): Prepared {
  const run = withOptions(prepared.run, { ...prepared.run.options, bits: "w16" });
  const { fold } = prepared.stages;
  const scores = prepared.scores.map((score) => (
    { ...score, quantized: quantizedEvalStep(run, score.text, { dense: score.dense, fold }) }
  ));
  const tasks = prepared.tasks.map((score) => ({ ...score, quantized: zeroShotStep(run, score.task, { fold }) }));
  const steps = inOrder([
    ...fold ? [fold] : [],
    ...[...tasks, ...scores].flatMap((score) => [score.dense, score.quantized]),
  ]);
  return { ...prepared, run, scores, tasks, steps, stages: { ...prepared.stages, gptq: undefined } };
}

/** Writes the config, the model card and the manifest, and gives the digests that the manifest lists. */
async function describeExport(
  folder: string,
  format: ExportFormat,
  { run, checkpoint, repository, store, calibration = [], scores: texts }: Prepared,
  ownText: OwnTextSummary | undefined,
  { config, ...written }: Written,
  { options: scored, perplexity, tasks }: Result,
): Promise<Digests> {
  const original = await readWhole((await repository.find("config.json"))!, "JSON", MAX_JSON_BYTES);
  await Deno.writeTextFile(join(folder, "config.json"), configText(config, original));
  const { store: _, ...options } = withoutLimits(run.options);
  const hashes: Record<string, string> = {};
  for (const path of checkpoint.files) hashes[`original ${basename(path)}`] = await store.hashFile(path);
  if (options.rotations) hashes.rotations = await store.hashFile(options.rotations);
  for (const [i, text] of calibration.entries()) {
    const [name, hash] = "name" in text ? [text.name, text.textSha256] : [SELF, ownText?.textSha256];
    // Files in different folders may share a name.
    const key = `calibration text ${name}`;
    if (hash) hashes[key in hashes ? `${key} ${i + 1}` : key] = hash;
  }
  for (const { text } of texts) hashes[`scored text ${text.name}`] = text.textSha256;
  const percent = (share: number): string => `${(100 * share).toFixed(1)}%`;
  const scores = [
    [
      ["perplexity", "original", "this model", "KL", "top-1", "windows"],
      ...Object.entries(perplexity).map(([name, { dense, quantized, kl, top1, windows, windowLength }]) => [
        name,
        ...[dense, quantized].map((value) => value.toFixed(3)),
        kl.toFixed(kl < 0.1 ? 4 : 3),
        percent(top1),
        `${windows} × ${windowLength}`,
      ]),
    ],
    [
      ["accuracy", "original", "this model", "items"],
      ...Object.entries(tasks).map((
        [name, task],
      ) => [name, percent(task.dense.acc), percent(task.quantized.acc), `${task.items}`]),
    ],
  ];
  const files = await digestsOf(folder);
  const bytes = sumOf(Object.entries(files), ([name, { bytes }]) => /^(onnx.)?model|\.gguf$/.test(name) ? bytes : 0);
  const { shapes, decoder: { tied } } = checkpoint;
  const weights = sumOf([...shapes], ([name, shape]) => tied && name === "head.weight" ? 0 : sizeOf(shape));
  const card = join(folder, "README.md");
  await Deno.writeTextFile(
    card,
    modelCard({
      ...written,
      format,
      model: options.model,
      bits: precisionOf(scored),
      bytes,
      weights,
      scores,
      options,
      hashes,
      files,
    }),
  );
  const all = { ...files, "README.md": await digestOf(card) };
  const manifest = {
    format,
    options,
    hashes,
    perplexity: mapValues(perplexity, ({ noise: _, ...score }) => score),
    tasks,
    files: all,
  };
  await Deno.writeTextFile(join(folder, MANIFEST), `${JSON.stringify(manifest, null, 2)}\n`);
  return all;
}
