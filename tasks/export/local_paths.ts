/** Keeps the paths of this machine out of an export, which is meant to be published. */
import { basename, dirname, resolve } from "node:path";
import { isRecord, mapValues } from "../../base/records.ts";
import { splitReferences } from "../../formats/text/references.ts";
import type { Options } from "../options/schema.ts";
import type { Companions } from "./companions.ts";
import type { SourceCard } from "./source_card.ts";

const { rawJSON } = JSON as JSON & { rawJSON(text: string): unknown };

/** The keys in which transformers records where it loaded a model or a tokenizer from. It never needs them again. */
const ORIGIN_KEY = /name_or_path$|^(special_tokens_map|tokenizer|vocab|merges|added_tokens)_file$/;
/** Trainers add keys of their own to a config, such as `cache_dir`. These are dropped if they hold an absolute path. */
const PATH_KEY = /(^|_)(path|dir|file|folder)$/;
const ABSOLUTE_PATH = /^([/~]|[a-z]:[\\/])/i;

/** Gives the value of `--model` by which others find the source: its hub id at its commit, or its folder's name. */
export function publicReference({ name, hub }: SourceCard): string {
  if (!hub) return name;
  return hub.commit ? `${hub.id}@${hub.commit}` : hub.id;
}

/** Gives the options with `model` in place of their own, and with every other path cut down to its last part. */
export async function withoutPaths<Given extends Partial<Options>>(options: Given, model: string): Promise<Given> {
  const { calibration, eval: scored, tasks, rotations, preset } = options;
  const changed: Partial<Options> = { model };
  if (calibration) changed.calibration = shortNames(await splitReferences(calibration)).join(",");
  if (scored) changed.eval = shortNames([scored].flat());
  if (tasks) changed.tasks = tasks.replace(/(?<==)[^,]+/g, (file) => shortName(file.trim()));
  if (rotations) changed.rotations = shortName(rotations);
  if (preset) changed.preset = shortName(preset);
  return Object.assign({ model }, options, changed);
}

/** Files that share a name keep the name of their folder too. */
function shortNames(references: readonly string[]): string[] {
  const names = references.map(shortName);
  return names.map((name, i) => {
    const isShared = names.indexOf(name) !== names.lastIndexOf(name);
    return isShared ? `${basename(dirname(resolve(references[i])))}/${basename(name)}` : name;
  });
}

/** A name without an extension keeps a leading `./`, since it could otherwise be read as a built-in text or preset. */
function shortName(reference: string): string {
  if (basename(reference) === reference) return reference;
  const name = basename(resolve(reference));
  return name.includes(".") ? name : `./${name}`;
}

/** Gives a config without the keys that say where it was loaded from, at any depth. */
export function withoutOrigins(config: unknown): unknown {
  if (!isRecord(config)) return config;
  return Object.fromEntries(
    Object.entries(mapValues(config, withoutOrigins)).filter(([key, value]) => !isOrigin(key, value)),
  );
}

/** Gives the companion files with their configs cleared in the same way. A file without such keys keeps its bytes. */
export function companionsWithoutOrigins(companions: Companions): Companions {
  return new Map(Array.from(companions, ([name, bytes]) => [
    name,
    name.endsWith("config.json") ? jsonWithoutOrigins(bytes) : bytes,
  ]));
}

function jsonWithoutOrigins(bytes: Uint8Array): Uint8Array {
  let hasOrigin = false;
  const revive = (key: string, value: unknown, { source = "" } = {}): unknown => {
    if (isOrigin(key, value)) {
      hasOrigin = true;
      return undefined;
    }
    // Python tells 1.0 from 1, and a tokenizer's model_max_length is often too large for a float to hold exactly.
    return typeof value === "number" ? rawJSON(source) : value;
  };
  try {
    const cleared = JSON.parse(new TextDecoder().decode(bytes), revive);
    return hasOrigin ? new TextEncoder().encode(`${JSON.stringify(cleared, null, 2)}\n`) : bytes;
  } catch {
    // Python reads some files that are not JSON, such as those that hold Infinity. They are copied as they are.
    return bytes;
  }
}

function isOrigin(key: string, value: unknown): boolean {
  if (typeof value !== "string") return false;
  return ORIGIN_KEY.test(key) || (PATH_KEY.test(key) && ABSOLUTE_PATH.test(value));
}
