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
const KNOWN = `${Array.from(FORMATS.keys(), (extension) => `.${extension}`).join(", ")}, each also as .gz`;

/** Files in a data set's folder that describe it. */
const DESCRIPTION = /^(readme|licen[cs]e|dataset_infos?|dataset_dict)(\.\w+)?$/i;

/** The format that a file's name states. */
export function formatOf(path: string): Format {
  const format = statedFormat(path);
  if (format !== undefined) return format;
  throw new InputError(`Cannot tell how to read ${path} from its name. Convert or rename it to one of ${KNOWN}.`);
}

/** A file's name without the extensions of its format. */
export function stemOf(path: string): string {
  return basename(path).replace(EXTENSIONS, "");
}

/** The text files in and below a folder, in an order that is the same on every system. Says what it leaves out. */
export async function textFilesIn(folder: string, reporter: Reporter): Promise<string[]> {
  const names = (await namesBelow(folder)).sort();
  const isText = (name: string): boolean => statedFormat(name) !== undefined && !DESCRIPTION.test(basename(name));
  const texts = names.filter(isText);
  if (texts.length === 0) throw new InputError(`The folder ${folder} has no text files. Those are ${KNOWN}.`);
  const others = names.filter((name) => !isText(name));
  if (others.length > 0) {
    const more = others.length > 3 ? ` and ${others.length - 3} more` : "";
    reporter.warn(`Not read as text in ${folder}: ${others.slice(0, 3).join(", ")}${more}.`);
  }
  return texts.map((name) => join(folder, name));
}

function statedFormat(path: string): Format | undefined {
  return FORMATS.get(EXTENSIONS.exec(path)?.[1].toLowerCase() ?? "");
}

/** Leaves out hidden entries. A link to a folder is listed but not entered, since it may form a loop. */
async function namesBelow(folder: string): Promise<string[]> {
  const names: string[] = [];
  for await (const { name, isDirectory, isSymlink } of Deno.readDir(folder)) {
    const path = join(folder, name);
    if (name.startsWith(".") || name === "__MACOSX") continue;
    if (isDirectory) (await namesBelow(path)).forEach((inner) => names.push(`${name}/${inner}`));
    else names.push(isSymlink && (await statOf(path))?.isDirectory ? `${name}/` : name);
  }
  return names;
}
