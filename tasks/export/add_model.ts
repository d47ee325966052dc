/** Adds a model that has been written to an export's folder, with a card and a manifest for all that it then holds. */
import { dirname, join } from "node:path";
import { underPrefix, withPrefix } from "../../base/records.ts";
import type { Reporter } from "../../base/reporter.ts";
import { digestOf, type Digests, type FileDigest } from "../../workflow/hashing.ts";
import { inFolder, isTensorFile, MODEL_CARD, PLOT, SPARE_CARD } from "./file_names.ts";
import type { FolderContents } from "./folder_contents.ts";
import type { CardSubject } from "./front_matter.ts";
import { type ExportedModel, MANIFEST, type ManifestContents, manifestText, type RunRecord } from "./manifest.ts";
import { modelCard } from "./model_card.ts";
import { filesUnder, type OutputFolder } from "./output_folder.ts";
import {
  isWeightsPlace,
  modelAtTop,
  type NewModel,
  type Placement,
  placementOf,
  refuseUsersFile,
} from "./placement.ts";
import { plotOf } from "./score_tables.ts";

/** A model whose files lie in the temporary folder. */
export interface WrittenModel {
  readonly planned: NewModel;
  readonly record: Omit<ExportedModel, "folder" | "files">;
  readonly files: Digests;
  /** What the top of the manifest says of its run. */
  readonly run: RunRecord;
}

/** The folder that a model is added to. */
export interface Destination {
  readonly out: string;
  readonly contents: FolderContents;
  readonly staging: OutputFolder;
  readonly subject: CardSubject;
  readonly reporter: Reporter;
}

/** What the folder holds afterwards. */
export interface AddedModel {
  readonly model: ExportedModel;
  /** Every file that exports have written into the folder, except for its manifest. */
  readonly files: Digests;
}

/** Moves a written model into place. It removes only the files of the model that it replaces, and the earlier card. */
export async function addModel(written: WrittenModel, destination: Destination): Promise<AddedModel> {
  const { out, contents, staging, subject } = destination;
  const placement = placementOf(written.planned, contents, out);
  const { folder, replaced, displaced } = placement;

  const ownFiles = await withoutOthersFiles(written, destination);
  if (folder !== "") await staging.nestIn(folder);
  const model = { ...written.record, folder, files: Object.keys(ownFiles) };
  const models = contents.models.filter((other) => other !== replaced)
    .map((other) => other === displaced?.model ? { ...other, folder: displaced.folder } : other)
    .concat(model);

  const obsolete = obsoleteFiles(written.planned, placement, contents);
  const kept = Object.entries(contents.exported).filter(([name]) => !obsolete.has(name));
  const files: Record<string, FileDigest> = {
    ...Object.fromEntries(kept),
    ...withPrefix(inFolder(folder, ""), ownFiles),
  };
  const moved = new Map<string, string>();
  if (displaced) {
    for (const name of displaced.model.files.filter((name) => Object.hasOwn(contents.exported, name))) {
      const newName = inFolder(displaced.folder, name);
      files[newName] = contents.exported[name];
      if (isTensorFile(name)) moved.set(name, newName);
      else await Deno.copyFile(join(out, name), await stagedPath(staging, newName));
    }
  }

  // A sub-folder is a whole export of its own, because some programs load only the top of a repository.
  for (const nested of models.filter((other) => other.folder !== "")) {
    if (nested !== model && nested.folder !== displaced?.folder) continue;
    const prefix = inFolder(nested.folder, "");
    const alone = { latest: nested, models: [{ ...nested, folder: "" }], files: underPrefix(prefix, files) };
    const index = await writeIndex(nested.folder, alone, { ...destination, subject: { ...subject, repo: undefined } });
    Object.assign(files, index, { [prefix + MANIFEST]: await digestOf(join(staging.path, prefix, MANIFEST)) });
  }
  Object.assign(files, await writeIndex("", { latest: written.run, models, files }, destination));

  const arriving = await filesUnder(staging.path);
  for (const name of arriving) refuseUsersFile(name, contents, out);
  const removed = Object.keys(contents.exported)
    .filter((name) => (obsolete.has(name) || arriving.includes(name)) && !moved.has(name));
  await staging.publish({ removed, moved });
  reportChanges(placement, destination);
  return { model, files: sortedByName(files) };
}

/**
 * A GGUF file needs none of the small files that come with it. So it gives up each one that would replace the user's
 * own, or that of the model at the top of the folder. Gives the digests of the files that remain.
 */
async function withoutOthersFiles(
  { planned, files }: WrittenModel,
  { contents, staging, reporter }: Destination,
): Promise<Digests> {
  if (planned.stem === undefined) return files;
  const filesAtTop = modelAtTop(contents.models)?.files ?? [];
  const remaining: Record<string, FileDigest> = {};
  for (const [name, digest] of Object.entries(files)) {
    const isUsers = contents.usersFiles.has(name) && !isTensorFile(name);
    if (isUsers) reporter.warn(`Keeping ${contents.usersFiles.get(name)}.`);
    if (isUsers || filesAtTop.includes(name)) await Deno.remove(join(staging.path, name));
    else remaining[name] = digest;
  }
  return remaining;
}

/** The files that have no place in the folder once the new model is there, whether or not it has any of their names. */
function obsoleteFiles(model: NewModel, placement: Placement, { models, exported }: FolderContents): Set<string> {
  const { folder, replaced, displaced } = placement;
  const isLeaving = (other: ExportedModel): boolean => other === replaced || other === displaced?.model;
  const filesOf = (other: ExportedModel): string[] => other.files.map((name) => inFolder(other.folder, name));
  const stillNeeded = new Set(models.filter((other) => !isLeaving(other)).flatMap(filesOf));
  const cardFolders = ["", folder, replaced?.folder ?? ""];
  return new Set([
    ...models.filter(isLeaving).flatMap(filesOf).filter((name) => !stillNeeded.has(name)),
    // These are the remains of a model that has lost some of its parts.
    ...Object.keys(exported).filter((name) => isWeightsPlace(name, model, folder)),
    ...cardFolders.flatMap((folder) => [MODEL_CARD, SPARE_CARD, PLOT, MANIFEST].map((name) => inFolder(folder, name))),
  ]);
}

/** Writes the plot, the card and the manifest of a folder. Gives the digests of the first two. */
async function writeIndex(
  folder: string,
  { latest, models, files }: Pick<ManifestContents, "latest" | "models" | "files">,
  { contents, staging, subject, reporter }: Destination,
): Promise<Digests> {
  const write = async (name: string, text: string): Promise<FileDigest> => {
    const path = await stagedPath(staging, inFolder(folder, name));
    await Deno.writeTextFile(path, text);
    return await digestOf(path);
  };
  const written: Record<string, FileDigest> = {};
  const plot = await plotOf(models);
  if (plot) written[PLOT] = await write(PLOT, plot);

  const readme = inFolder(folder, MODEL_CARD);
  const isEdited = contents.usersFiles.has(readme);
  if (isEdited) reporter.warn(`You have edited ${readme}, so it is kept. The new card is ${SPARE_CARD}, beside it.`);
  const cardName = isEdited ? SPARE_CARD : MODEL_CARD;
  written[cardName] = await write(cardName, modelCard(subject, models));

  const { source, repo } = subject;
  await write(MANIFEST, manifestText({ latest, source, repo, models, files: sortedByName({ ...files, ...written }) }));
  return withPrefix(inFolder(folder, ""), written);
}

/** Gives the path at which a new file is written, and makes its folder. */
async function stagedPath(staging: OutputFolder, name: string): Promise<string> {
  const path = join(staging.path, name);
  await Deno.mkdir(dirname(path), { recursive: true });
  return path;
}

function sortedByName(files: Digests): Digests {
  return Object.fromEntries(Object.keys(files).sort().map((name) => [name, files[name]]));
}

function reportChanges({ replaced, displaced }: Placement, { out, reporter }: Destination): void {
  if (replaced) reporter.info(`Replaced the earlier ${replaced.name} model in ${out}.`);
  if (displaced) {
    reporter.warn(
      `A folder has only one config.json, so its ${displaced.model.name} model has moved to ${
        join(out, displaced.folder)
      }.`,
    );
  }
}
