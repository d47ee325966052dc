/** The text of config.json. transformers refuses 30 where it expects 30.0, and JavaScript forgets the difference. */
import { join } from "node:path";
import { mapValues } from "../../base/records.ts";
import type { Repository } from "../../formats/hub/repository.ts";
import { isRecord, JSON_INFINITY, MAX_JSON_BYTES, readSmallTextFile, withValidInfinities } from "../../formats/json.ts";

const { rawJSON } = JSON as JSON & { rawJSON(text: string): unknown };

/** Writes an export's config.json, with its numbers spelt as in the config of the `original` model. */
export async function writeConfig(folder: string, config: unknown, original: Repository): Promise<void> {
  const originalText = await readSmallTextFile((await original.find("config.json"))!, "JSON", MAX_JSON_BYTES);
  await Deno.writeTextFile(join(folder, "config.json"), configText(config, originalText));
}

/** Gives `config` as JSON. A whole number is written as a float if the `original` text has a float in its place. */
export function configText(config: unknown, original: string): string {
  const floatMarks = JSON.parse(withValidInfinities(original.trimStart()), markFloat);
  // An export may have the keys of the original's `text_config` at its top level, or the other way round.
  const marks = { text_config: floatMarks, ...floatMarks.text_config, ...floatMarks };
  return `${JSON.stringify(withFloatSpelling(config, marks), keepInfinity, 2)}\n`;
}

/** A replacer without which an infinity would be written as null. */
function keepInfinity(_key: string, value: unknown): unknown {
  return value === Infinity ? rawJSON(JSON_INFINITY) : value;
}

/** A reviver that keeps objects and arrays, and replaces every other value by whether it is spelt as a float. */
function markFloat(_key: string, value: unknown, { source = "" } = {}): unknown {
  if (typeof value === "object") return value;
  return typeof value === "number" && /[.e]/i.test(source);
}

function withFloatSpelling(value: unknown, marks: unknown): unknown {
  if (Array.isArray(value) && Array.isArray(marks)) return value.map((item, i) => withFloatSpelling(item, marks[i]));
  if (isRecord(value) && isRecord(marks)) return mapValues(value, (item, key) => withFloatSpelling(item, marks[key]));
  return marks === true && Number.isSafeInteger(value) ? rawJSON(`${value}.0`) : value;
}
