/** thinquant.json, which records what an export was made from, how it scored, and which files it has. */
import { basename, join } from "node:path";
import { mapValues } from "../../base/records.ts";
import { SELF } from "../../formats/text/references.ts";
import type { OwnTextSummary } from "../../stages/capture/own_text/step.ts";
import type { Digests } from "../../workflow/hashing.ts";
import { type Options, withoutLimits } from "../options/schema.ts";
import type { Artifact } from "../../workflow/store.ts";
import type { Prepared } from "../pipeline/prepare.ts";
import type { Result } from "../pipeline/result.ts";
import { MANIFEST } from "./output_folder.ts";

/** What is needed to make an export again. */
export interface Provenance {
  /** The run's options, without those that depend on the machine. */
  readonly options: Omit<Options, "store">;
  /** The SHA-256 of each input, by a description of that input. */
  readonly hashes: Readonly<Record<string, string>>;
}

/** The scores of the exported model beside the original's. */
export type Scores = Pick<Result, "perplexity" | "tasks">;

/** `generatedText` is the result of the step in which the model wrote its own calibration text, if there was one. */
export async function provenanceOf(prepared: Prepared, generatedText?: Artifact): Promise<Provenance> {
  const { run, checkpoint, store, calibration = [], scores } = prepared;
  const { store: _, ...options } = withoutLimits(run.options);
  const hashes: Record<string, string> = {};
  for (const path of checkpoint.files) hashes[`original ${basename(path)}`] = await store.hashFile(path);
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
  return { options, hashes };
}

/** Writes the manifest. `files` must list every other file of the folder. */
export async function writeManifest(
  folder: string,
  { format, provenance, scores, files }: { format: string; provenance: Provenance; scores: Scores; files: Digests },
): Promise<void> {
  const manifest = {
    format,
    options: provenance.options,
    hashes: provenance.hashes,
    perplexity: mapValues(scores.perplexity, ({ noise: _, ...score }) => score),
    tasks: scores.tasks,
    files,
  };
  await Deno.writeTextFile(join(folder, MANIFEST), `${JSON.stringify(manifest, null, 2)}\n`);
}
