import { basename, join } from "node:path";
import { InputError } from "../../base/errors.ts";
import type { Reporter } from "../../base/reporter.ts";
import { statOf } from "../hub/repository.ts";

/** How a file holds its text. */
export type Format = "plain" | "json" | "csv" | "parquet";

const FORMATS = new Map<string, Format>([
  ["txt", "plain"],
  ["md", "plain"],
  ["raw", "plain"],
  ["jsonl", "json"],
  ["ndjson", "json"],
  ["json", "json"],
  ["csv", "csv"],
  ["tsv", "csv"],
  ["parquet", "parquet"],
]);

const EXTENSIONS = /\.(\w+?)(\.gz)?$/i;
const KNOWN_EXTENSIONS = `${Array.from(FORMATS.keys(), (extension) => `.${extension}`).join(", ")}, each also as .gz`;

/** Files in a data set's folder that describe it. */
const DESCRIPTION_FILES = /^(readme|licen[cs]e|dataset_infos?|dataset_dict)(\.\w+)?$/i;

/** Gives a file's format by its extension, and throws an `InputError` for an unknown one. */
export function formatOf(path: string): Format {
  const format = formatByExtension(path);
  if (format !== undefined) return format;
  throw new InputError(
    `Cannot tell how to read ${path} from its name. Convert or rename it to one of ${KNOWN_EXTENSIONS}.`,
  );
}

/** A file's name without the extensions of its format. */
export function stemOf(path: string): string {
  return basename(path).replace(EXTENSIONS, "");
}

/** Lists the text files in and below a folder, in the same order on every system, and warns of other files. */
export async function textFilesIn(folder: string, reporter: Reporter): Promise<string[]> {
  const names = (await namesBelow(folder)).sort();
  const isText = (name: string): boolean =>
    formatByExtension(name) !== undefined && !DESCRIPTION_FILES.test(basename(name));
  const texts = names.filter(isText);
  if (texts.length === 0) {
    throw new InputError(`The folder ${folder} has no text files. Those are ${KNOWN_EXTENSIONS}.`);
  }
  const skipped = names.filter((name) => !isText(name));
  if (skipped.length > 0) {
    const more = skipped.length > 3 ? ` and ${skipped.length - 3} more` : "";
    reporter.warn(`Not read as text in ${folder}: ${skipped.slice(0, 3).join(", ")}${more}.`);
  }
  return texts.map((name) => join(folder, name));
}

function formatByExtension(path: string): Format | undefined {
  return FORMATS.get(EXTENSIONS.exec(path)?.[1].toLowerCase() ?? "");
}

/**
 * Lists the files below a folder by their relative paths, without hidden ones. A link to a folder is listed with a
 * final slash and is not entered, since it may form a loop.
 */
async function namesBelow(folder: string): Promise<string[]> {
  const names: string[] = [];
  for await (const { name, isDirectory, isSymlink } of Deno.readDir(folder)) {
    const path = join(folder, name);
    if (name.startsWith(".") || name === "__MACOSX") continue;
    if (isDirectory) {
      for (const inner of await namesBelow(path)) names.push(`${name}/${inner}`);
    } else {
      const linksToFolder = isSymlink && (await statOf(path))?.isDirectory;
      names.push(linksToFolder ? `${name}/` : name);
    }
  }
  return names;
}
