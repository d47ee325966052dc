import { legacyHookDecode } from "@exodus/bytes/encoding-lite.js";
import { InputError, messageOf } from "../base/errors.ts";
import { isRecord } from "../base/records.ts";
import { InputFile } from "./file_io.ts";

export { isRecord };

/** A value that JSON can hold. A property that is `undefined` counts as absent. */
export type Json = null | boolean | number | string | readonly Json[] | { readonly [key: string]: Json | undefined };

/** The deepest nesting that is parsed. Real configs and tokenizers stay under 10. */
export const MAX_JSON_DEPTH = 64;

/** The largest JSON file that is read. The largest tokenizers are about 35 MB. */
export const MAX_JSON_BYTES = 256 * 2 ** 20;

/** Whether brackets outside strings nest deeper than `limit`. */
function nestsDeeperThan(text: string, limit: number): boolean {
  let depth = 0;
  let inString = false;
  for (let i = 0; i < text.length; i++) {
    const character = text[i];
    if (inString) {
      if (character === "\\") i++;
      else if (character === '"') inString = false;
    } else if (character === '"') {
      inString = true;
    } else if (character === "]" || character === "}") {
      depth--;
    } else if (character === "[" || character === "{") {
      depth++;
      if (depth > limit) return true;
    }
  }
  return false;
}

/** A number that is too large for a float, and so is valid JSON that Python and JavaScript both read as infinity. */
export const JSON_INFINITY = "1e999";

/** Replaces the word `Infinity`, which Python writes into configs such as Nemotron-H's, by `JSON_INFINITY`. */
export function withValidInfinities(text: string): string {
  if (!/[:,[]\s*-?Infinity\s*[,\]}]/.test(text)) return text;
  // Quotes and escapes are matched too, so that the word stays as it is within a string.
  let inString = false;
  return text.replace(/\\.|"|Infinity/g, (match) => {
    if (match === '"') inString = !inString;
    return match === "Infinity" && !inString ? JSON_INFINITY : match;
  });
}

/** Parses JSON, with or without a byte order mark, and with Python's `Infinity`. An error names `source`. */
export function parseJson(text: string, source: string): unknown {
  if (nestsDeeperThan(text, MAX_JSON_DEPTH)) {
    throw new InputError(`${source} nests JSON deeper than the limit of ${MAX_JSON_DEPTH} levels.`);
  }
  try {
    return JSON.parse(withValidInfinities(text.startsWith("\uFEFF") ? text.slice(1) : text));
  } catch (error) {
    // The parser quotes the text, which may be binary.
    throw new InputError(`${source} is not valid JSON: ${messageOf(error).replace(/\p{Cc}/gu, " ")}`);
  }
}

/** Reads a JSON file in UTF-8, or in UTF-16 with a byte order mark. */
export async function readJson(path: string): Promise<unknown> {
  return parseJson(await readSmallTextFile(path, "JSON", MAX_JSON_BYTES), path);
}

/**
 * Reads a text file in UTF-8, or in UTF-16 with a byte order mark as PowerShell writes it. `kind` names the sort of
 * file in the error for one that is larger than `maxBytes`.
 */
export async function readSmallTextFile(path: string, kind: string, maxBytes: number): Promise<string> {
  using file = await InputFile.open(path);
  if (file.size > maxBytes) {
    throw new InputError(`${path} has ${file.size} bytes; the limit for ${kind} is ${maxBytes / 2 ** 20} MiB.`);
  }
  return legacyHookDecode(file.read(0, file.size));
}

/**
 * Writes JSON that is the same for equal values, so that it can be hashed: keys are sorted, there are no spaces, and
 * `undefined` properties are left out.
 * Throws a TypeError for what JSON would silently change, such as NaN, a Map or a typed array.
 */
export function canonicalJson(value: unknown): string {
  return serialize(value, "value");
}

function serialize(value: unknown, location: string): string {
  if (value === null || typeof value === "string" || typeof value === "boolean" || Number.isFinite(value)) {
    return JSON.stringify(value);
  }
  if (Array.isArray(value)) {
    const items = Array.from(value, (item, i) => serialize(item, `${location}[${i}]`));
    return `[${items.join(",")}]`;
  }
  if (isRecord(value)) {
    const keys = Object.keys(value).filter((key) => value[key] !== undefined).sort();
    const members = keys.map((key) => `${JSON.stringify(key)}:${serialize(value[key], `${location}.${key}`)}`);
    return `{${members.join(",")}}`;
  }
  const description = typeof value === "object" ? `a ${value.constructor?.name}` : String(value);
  throw new TypeError(`Cannot write JSON: ${location} is ${description}.`);
}
