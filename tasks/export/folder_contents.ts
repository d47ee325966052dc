/** What an export's folder holds: the models of earlier exports, and the files that are the user's. */
import { basename, join } from "node:path";
import { bitsPerWeightOf } from "../../models/bits_per_weight.ts";
import { quote } from "../../models/config.ts";
import type { Digests, FileDigest } from "../../workflow/hashing.ts";
import { precisionOf } from "../options/schema.ts";
import type { Prepared } from "../pipeline/prepare.ts";
import { inFolder, isTensorFile, MODEL_CARD, SPARE_CARD, weightBytes } from "./file_names.ts";
import { publicReference, withoutPaths } from "./local_paths.ts";
import { type ExportedModel, MANIFEST, type Manifest } from "./manifest.ts";
import { checkOutput, filesUnder } from "./output_folder.ts";
import { isNamedPreset, shortFlags } from "./repeat_command.ts";
import type { SourceCard } from "./source_card.ts";

/** What a folder holds, apart from its manifest. */
export interface FolderContents {
  /** The models whose weights are all there and unchanged, in the order in which they were exported. */
  readonly models: readonly ExportedModel[];
  /** The files that are as an export wrote them. Only these may be replaced. */
  readonly exported: Digests;
  /** Every other file, with a phrase that names it and says why it counts as the user's. */
  readonly usersFiles: ReadonlyMap<string, string>;
}

/** The run that is going to add to the folder. */
type NewRun = Pick<Prepared, "checkpoint" | "store"> & { readonly source: SourceCard };

/** Compares a folder with its manifest. The store remembers the hashes, so each large file is read only once. */
export async function readContents(out: string, run: NewRun): Promise<FolderContents> {
  const exported: Record<string, FileDigest> = {};
  const usersFiles = new Map<string, string>();
  const manifest = await checkOutput(out);
  if (!manifest) return { models: [], exported, usersFiles };

  const listed = new Map(Object.entries(manifest.files));
  for (const name of await filesUnder(out)) {
    if (name === MANIFEST) continue;
    // A user may have made the spare card the README.
    const digest = listed.get(name) ?? listed.get(name.replace(MODEL_CARD, SPARE_CARD));
    if (!digest) usersFiles.set(name, `${quote(name)}, which no export wrote`);
    else if (await isUnchanged(join(out, name), digest, run)) exported[name] = digest;
    else usersFiles.set(name, `${quote(name)}, which has changed since it was exported`);
  }
  const isWhole = ({ folder, files }: ExportedModel): boolean =>
    files.filter(isTensorFile).every((name) => Object.hasOwn(exported, inFolder(folder, name)));
  const models = manifest.models ?? [await onlyModelOf(manifest, run)];
  return { models: models.filter(isWhole), exported, usersFiles };
}

async function isUnchanged(path: string, { bytes, sha256 }: FileDigest, { store }: NewRun): Promise<boolean> {
  const { isFile, size } = await Deno.lstat(path);
  return isFile && size === bytes && await store.hashFile(path) === sha256;
}

/**
 * Describes the model of a manifest that has no list of models. It assumes the source of the new run, since a model of
 * any other source does not stay in the folder.
 */
async function onlyModelOf(manifest: Manifest, { checkpoint, source }: NewRun): Promise<ExportedModel> {
  const { format, options, hashes, perplexity, tasks, files } = manifest;
  // Printed options are complete, so they need no file of options, which may be gone.
  const preset = isNamedPreset(options.preset) ? options.preset : undefined;
  const flags = await shortFlags({ ...options, preset }, checkpoint.decoder);
  const model = publicReference(source);
  const bytes = weightBytes(files);
  return {
    name: precisionOf(options),
    folder: "",
    files: Object.keys(files).filter((name) => basename(name) !== MODEL_CARD),
    ...(bytes > 0 && { bytes, bitsPerWeight: bitsPerWeightOf(checkpoint, bytes) }),
    flags: { ...await withoutPaths(flags, model), format },
    consumers: [],
    notes: [],
    format,
    options: await withoutPaths(options, model),
    hashes,
    perplexity,
    tasks,
  };
}
