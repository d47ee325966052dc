/** thinquant.json, which records what a folder's models were made from, how they scored, and which files it has. */
import { basename, join } from "node:path";
import { z } from "zod";
import { isRecord, mapValues } from "../../base/records.ts";
import { readJson } from "../../formats/json.ts";
import { SELF } from "../../formats/text/references.ts";
import type { OwnTextSummary } from "../../stages/capture/own_text/step.ts";
import type { Digests } from "../../workflow/hashing.ts";
import type { Artifact } from "../../workflow/store.ts";
import type { Options } from "../options/schema.ts";
import type { Prepared } from "../pipeline/prepare.ts";
import type { Result } from "../pipeline/result.ts";
import type { SourceCard } from "./source_card.ts";
import { EXPORT_FORMATS } from "./writers.ts";

/** The name of the manifest's file. */
export const MANIFEST = "thinquant.json";

/** The start of the label of each hash of the source's weights. */
const SOURCE_LABEL = "original ";

const TEXT_SCORE = z.looseObject({
  dense: z.number(),
  quantized: z.number(),
  kl: z.number(),
  top1: z.number(),
  windows: z.number(),
  windowLength: z.number(),
  textSha256: z.string(),
});
const ACCURACY = z.looseObject({ acc: z.number() });

/** What is recorded of the run that made a model. */
const RUN = z.object({
  format: z.enum(EXPORT_FORMATS),
  /** All of the run's options, without those that depend on the machine. */
  options: z.custom<Options>((options) => isRecord(options) && typeof options.bits === "string"),
  /** The SHA-256 of each input, by a description of that input. */
  hashes: z.record(z.string(), z.string()),
  perplexity: z.record(z.string(), TEXT_SCORE),
  tasks: z.record(z.string(), z.looseObject({ dense: ACCURACY, quantized: ACCURACY, items: z.number() })),
});

const MODEL = z.object({
  /** Its precision, such as Q4_K_M or W4A4. */
  name: z.string(),
  /** The sub-folder that holds it, or "" for the export's own folder. */
  folder: z.string(),
  /** Its weights and the files that go with them, relative to `folder`. Other models may list some of the latter. */
  files: z.array(z.string()),
  /** The size of the files that hold its weights. Like `bitsPerWeight`, it is absent for the format `rotations`. */
  bytes: z.number().optional(),
  bitsPerWeight: z.number().optional(),
  /** The flags that make it again. */
  flags: z.record(z.string(), z.unknown()),
  consumers: z.array(z.string()),
  /** For each consumer, how far such files have been tested in it. Earlier releases did not record this. */
  testing: z.array(z.string()).optional(),
  usage: z.object({ language: z.string(), lines: z.array(z.string()) }).optional(),
  notes: z.array(z.string()),
  ...RUN.shape,
});

/** The fields at the top are those of the model that was exported last. A manifest without `models` has only that. */
const STORED_MANIFEST = RUN.extend({
  repo: z.string().optional(),
  models: z.array(MODEL).optional(),
  files: z.record(z.string(), z.object({ sha256: z.string(), bytes: z.number() })),
});

/** What is recorded of the run that made a model. */
export type RunRecord = z.infer<typeof RUN>;

/** One model in an export's folder. */
export type ExportedModel = z.infer<typeof MODEL>;

/** A manifest as it is read from a folder. */
export type Manifest = z.infer<typeof STORED_MANIFEST>;

/** Gives the manifest of a folder, or undefined if it has none that an export could have written. */
export async function readManifest(folder: string): Promise<Manifest | undefined> {
  return STORED_MANIFEST.safeParse(await readJson(join(folder, MANIFEST)).catch(() => null)).data;
}

/** What a new manifest says. */
export interface ManifestContents {
  /** The run that was exported last. */
  readonly latest: RunRecord;
  readonly source: SourceCard;
  readonly repo?: string;
  readonly models: readonly ExportedModel[];
  /** Every other file that exports have written into the folder. */
  readonly files: Digests;
}

/** Gives the text of a manifest. */
export function manifestText({ latest, source, repo, models, files }: ManifestContents): string {
  // Parsing puts the fields into one order, whether a record is new or was read from an earlier manifest.
  const manifest = { ...RUN.parse(latest), source, repo, models: models.map((model) => MODEL.parse(model)), files };
  return `${JSON.stringify(manifest, null, 2)}\n`;
}

/** Gives a result's scores as the manifest has them, which is without the noise of each block. */
export function scoresOf({ perplexity, tasks }: Result): Pick<RunRecord, "perplexity" | "tasks"> {
  return {
    perplexity: mapValues(perplexity, ({ noise: _, ...score }) => score),
    tasks: mapValues(
      tasks,
      ({ dense, quantized, items }) => ({ dense: { ...dense }, quantized: { ...quantized }, items }),
    ),
  };
}

/** Gives the hashes of a run's inputs. `generatedText` is the calibration text that the model wrote, if it wrote one. */
export async function inputHashes(prepared: Prepared, generatedText?: Artifact): Promise<RunRecord["hashes"]> {
  const { run: { options }, checkpoint, store, calibration = [], scores } = prepared;
  const hashes: Record<string, string> = {};
  for (const path of checkpoint.files) hashes[SOURCE_LABEL + basename(path)] = await store.hashFile(path);
  if (options.rotations) hashes.rotations = await store.hashFile(options.rotations);
  const generatedHash = (generatedText?.summary as OwnTextSummary | undefined)?.textSha256;
  for (const [i, text] of calibration.entries()) {
    const { name, textSha256 } = "name" in text ? text : { name: SELF, textSha256: generatedHash };
    if (!textSha256) continue;
    // Files in different folders may share a name.
    const label = `calibration text ${name}`;
    hashes[label in hashes ? `${label} ${i + 1}` : label] = textSha256;
  }
  for (const { text } of scores) hashes[`scored text ${text.name}`] = text.textSha256;
  return hashes;
}

/** Whether two runs read the same weights, wherever those lay. */
export function haveSameSource(first: Pick<RunRecord, "hashes">, second: Pick<RunRecord, "hashes">): boolean {
  const weightHashes = ({ hashes }: Pick<RunRecord, "hashes">): string =>
    Object.keys(hashes).filter((label) => label.startsWith(SOURCE_LABEL)).map((label) => hashes[label]).sort().join();
  return weightHashes(first) === weightHashes(second);
}
