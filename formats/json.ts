import { InputError, messageOf } from "../base/errors.ts";
import { InputFile } from "./file_io.ts";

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
    } else if (character === '"') inString = true;
    else if (character === "]" || character === "}") depth--;
    else if ((character === "[" || character === "{") && ++depth > limit) return true;
  }
  return false;
}

/** Parses JSON, with or without a byte order mark. An error names `source`. */
export function parseJson(text: string, source: string): unknown {
  if (nestsDeeperThan(text, MAX_JSON_DEPTH)) {
    throw new InputError(`${source} nests JSON deeper than the limit of ${MAX_JSON_DEPTH} levels.`);
  }
  try {
    return JSON.parse(text.startsWith("\uFEFF") ? text.slice(1) : text);
  } catch (error) {
    // The parser quotes the text, which may be binary.
    throw new InputError(`${source} is not valid JSON: ${messageOf(error).replace(/\p{Cc}/gu, " ")}`);
  }
}

/** Reads a JSON file, encoded as `readWhole` takes it. */
export async function readJson(path: string): Promise<unknown> {
  return parseJson(await readWhole(path, "JSON", MAX_JSON_BYTES), path);
}

/** Reads a `kind` of file in UTF-8, or in UTF-16 with a byte order mark as PowerShell writes it. */
export async function readWhole(path: string, kind: string, maxBytes: number): Promise<string> {
  using file = await InputFile.open(path);
  if (file.size > maxBytes) {
    throw new InputError(`${path} has ${file.size} bytes; the limit for ${kind} is ${maxBytes / 2 ** 20} MiB.`);
  }
  const bytes = file.read(0, file.size);
  const mark = bytes[0] << 8 | bytes[1];
  const encoding = mark === 0xfffe ? "utf-16le" : mark === 0xfeff ? "utf-16be" : "utf-8";
  return new TextDecoder(encoding).decode(bytes);
}

/** Whether `value` is what JSON calls an object. */
export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null &&
    [Object.prototype, null].includes(Object.getPrototypeOf(value));
}

/**
 * One spelling for each value: keys sorted, no spaces, `undefined` properties left out.
 * Throws a TypeError for what JSON would silently change, such as NaN, a Map or a typed array.
 */
export function canonicalJson(value: unknown): string {
  return spell(value, "value");
}

function spell(value: unknown, where: string): string {
  if (value === null || typeof value === "string" || typeof value === "boolean" || Number.isFinite(value)) {
    return JSON.stringify(value);
  }
  if (Array.isArray(value)) return `[${Array.from(value, (item, i) => spell(item, `${where}[${i}]`)).join(",")}]`;
  if (isRecord(value)) {
    const keys = Object.keys(value).filter((key) => value[key] !== undefined).sort();
    return `{${keys.map((key) => `${JSON.stringify(key)}:${spell(value[key], `${where}.${key}`)}`).join(",")}}`;
  }
  const found = typeof value === "object" ? `a ${value.constructor?.name}` : String(value);
  throw new TypeError(`Cannot write JSON: ${where} is ${found}.`);
}
