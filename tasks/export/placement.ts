/**
 * Decides where a new model goes in a folder, and what becomes of the models that are there.
 *
 * GGUF files lie side by side. A model of another format needs a config.json of its own, so only one such model can be
 * at the top of the folder, and the others have a sub-folder each.
 */
import { quote } from "../../models/config.ts";
import { inFolder, isTensorFile, PLOT, SPARE_CARD, stemOf } from "./file_names.ts";
import type { FolderContents } from "./folder_contents.ts";
import { type ExportedModel, haveSameSource } from "./manifest.ts";
import { outputRefusal } from "./output_folder.ts";
import { WRITERS } from "./writers.ts";

/** What is known of a new model before any work. */
export interface NewModel extends Pick<ExportedModel, "name" | "format" | "hashes"> {
  /** The name of its file, if it is of a format whose models lie side by side. */
  readonly stem?: string;
  /** The small files that it brings, such as its config and its tokenizer. */
  readonly companions: readonly string[];
  /** Whether it is one of several that are exported together. */
  readonly isInLadder: boolean;
}

/** Where a new model goes. */
export interface Placement {
  /** Its sub-folder, or "" for the top. */
  readonly folder: string;
  /** The earlier model of the same name, which the new one replaces. */
  readonly replaced?: ExportedModel;
  /** The model that gives up the top of the folder, and the sub-folder that it moves to. */
  readonly displaced?: { readonly model: ExportedModel; readonly folder: string };
}

/** The names that the formats with a config give to their weights. */
const CHECKPOINT_FILE = /^(onnx\/)?model[^/]*$/;

/** Finds the place for a model. Throws an `InputError` if that would cost a file of the user's, or mix two sources. */
export function placementOf(model: NewModel, contents: FolderContents, out: string): Placement {
  const placement = model.stem === undefined ? placeWithConfig(model, contents) : placeSideBySide(model, contents);
  const stranger = contents.models.find((other) => other !== placement.replaced && !haveSameSource(other, model));
  if (stranger) {
    throw outputRefusal(out, `holds an export of other weights, those of ${quote(stranger.flags.model)}`);
  }
  const { folder, displaced } = placement;
  const needed = model.stem === undefined ? model.companions.map((name) => inFolder(folder, name)) : [];
  needed.push(PLOT, SPARE_CARD);
  for (const name of contents.usersFiles.keys()) {
    const isInTheWay = needed.includes(name) || isWeightsPlace(name, model, folder) ||
      (displaced !== undefined && name.startsWith(`${displaced.folder}/`));
    if (isInTheWay) refuseUsersFile(name, contents, out);
  }
  return placement;
}

/** Throws an `InputError` if the file `name`, which the export is going to write, is the user's. */
export function refuseUsersFile(name: string, { usersFiles }: FolderContents, out: string): void {
  if (!usersFiles.has(name)) return;
  const cause = `holds ${usersFiles.get(name)}, and this export would replace it`;
  throw outputRefusal(out, cause, "Move that file away, or give another folder");
}

/** Whether the weights of `model`, in `folder`, may have a file of this name. It depends on how they are split. */
export function isWeightsPlace(name: string, model: NewModel, folder: string): boolean {
  if (!isTensorFile(name)) return false;
  if (model.stem !== undefined) return stemOf(name) === model.stem;
  const prefix = inFolder(folder, "");
  return name.startsWith(prefix) && CHECKPOINT_FILE.test(name.slice(prefix.length));
}

/** Gives the model that the config.json at the top of the folder describes. */
export function modelAtTop(models: readonly ExportedModel[]): ExportedModel | undefined {
  return models.find(({ folder, format }) => folder === "" && !WRITERS[format].fileStem);
}

function placeSideBySide(model: NewModel, { models }: FolderContents): Placement {
  const replaced = models.find(({ files }) => files.some((name) => isWeightsPlace(name, model, "")));
  return { folder: "", replaced };
}

/** A model that is exported alone takes the top, where programs look for it, unless the folder is a ladder's. */
function placeWithConfig(model: NewModel, { models }: FolderContents): Placement {
  const top = modelAtTop(models);
  const replaced = models.find(({ name, format }) => name === model.name && format === model.format);
  const isLadderFolder = !top && models.some(({ folder }) => folder !== "");
  if (model.isInLadder || isLadderFolder) return { folder: replaced?.folder ?? freeSubfolder(model, models), replaced };
  if (!top || top === replaced) return { folder: "", replaced };
  return { folder: "", replaced, displaced: { model: top, folder: freeSubfolder(top, models) } };
}

/** A sub-folder has its model's name, and also its format's if another format has a model of that name. */
function freeSubfolder({ name, format }: NewModel | ExportedModel, models: readonly ExportedModel[]): string {
  const plainName = name.replace(/^\W+|[^\w.-]+/g, "-");
  return models.some(({ folder }) => folder === plainName) ? `${plainName}-${format}` : plainName;
}
