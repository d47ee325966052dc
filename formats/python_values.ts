/** Reads and prints values as Python does, since data sets and chat templates are written for it. */
import { InputError } from "../base/errors.ts";
import { isRecord, mapValues } from "../base/records.ts";
import { parseJson } from "./json.ts";

/** A number that Python prints as `text`, and that a JavaScript number cannot stand for: 20.0, or a 19-digit id. */
export class ExactNumber {
  constructor(readonly text: string) {}

  toJSON(): number {
    return Number(this.text);
  }
}

/** Gives Python's float `value`, as an `ExactNumber` if it would otherwise be taken for an integer. */
export function pythonFloat(value: number): number | ExactNumber {
  return Number.isInteger(value) ? new ExactNumber(floatRepr(value)) : value;
}

/** Gives Python's `repr` of a float. */
export function floatRepr(value: number): string {
  if (Object.is(value, -0)) return "-0.0";
  const magnitude = Math.abs(value);
  const isScientific = value !== 0 && (magnitude < 1e-4 || magnitude >= 1e16);
  if (isScientific) return value.toExponential().replace(/(?<=e[+-])\d$/, "0$&");
  return Number.isInteger(value) ? value.toFixed(1) : String(value);
}

/** The characters that Python's escapes stand for, by the character after the backslash. */
const ESCAPES = new Map([["n", "\n"], ["r", "\r"], ["t", "\t"], ["\\", "\\"], ["'", "'"], ['"', '"']]);

/** Gives Python's `repr` of a string. */
export function stringRepr(text: string): string {
  const quote = text.includes("'") && !text.includes('"') ? '"' : "'";
  const escaped = text.replace(/[\\'\p{C}\p{Z}]/gu, (character) => {
    if (character === " " || (character === "'" && quote === '"')) return character;
    for (const [letter, meaning] of ESCAPES) if (meaning === character) return `\\${letter}`;
    const hex = character.codePointAt(0)!.toString(16);
    if (hex.length <= 2) return `\\x${hex.padStart(2, "0")}`;
    return hex.length <= 4 ? `\\u${hex.padStart(4, "0")}` : `\\U${hex.padStart(8, "0")}`;
  });
  return quote + escaped + quote;
}

/** Only JSON that matches this can hold an `ExactNumber`. */
const MAY_HOLD_EXACT_NUMBER = /[:,[]\s*-?(\d+\.0+\b|[\d.]+[eE]|\d{16})/;

/** Like `parseJson`, but gives an `ExactNumber` for each number that needs one. */
export function parseExactJson(text: string, source: string): unknown {
  // The plain parser checks the text, and is several times as fast as one that sees how each number was written.
  const plain = parseJson(text, source);
  if (!MAY_HOLD_EXACT_NUMBER.test(text)) return plain;
  return JSON.parse(text.trimStart(), (_key, value, context?: { source: string }) => {
    if (typeof value !== "number") return value;
    if (/[.e]/i.test(context!.source)) return pythonFloat(value);
    return Number.isSafeInteger(value) ? value : new ExactNumber(context!.source);
  });
}

/** Parses a list or an object that is stored as a string: in JSON, or as Python prints it. An error names `source`. */
export function parseJsonOrRepr(text: string, source: string): unknown {
  try {
    return parseExactJson(text, source);
  } catch (jsonError) {
    if (!text.includes("'")) throw jsonError;
    try {
      return parseRepr(text, source);
    } catch {
      throw new InputError(`${source} is neither valid JSON nor a whole Python literal. It may have been cut short.`);
    }
  }
}

/** One token of a `repr`: a string in either kind of quotes, the end of a NumPy array, a word or a punctuation mark. */
const REPR_TOKEN = /'[^'\\]*(?:\\.[^'\\]*)*'|"[^"\\]*(?:\\.[^"\\]*)*"|,\s*dtype=[^)]*\)|array\(|[\w.+-]+|\S/gs;

const JSON_WORDS = new Map([["None", "null"], ["nan", "null"], ["True", "true"], ["False", "false"]]);

/**
 * Parses the `repr` of lists, dicts, strings and numbers, by translating it to JSON. A table that pandas got from Arrow
 * holds NumPy arrays in place of lists. They print as `array([...], dtype=object)`, or without commas at the top.
 */
function parseRepr(text: string, source: string): unknown {
  const pieces: string[] = [];
  let isFromArrow = false;
  for (const [token] of text.matchAll(REPR_TOKEN)) {
    const lacksComma = token === "{" && pieces.at(-1) === "}";
    if (lacksComma) pieces.push(",");
    if (lacksComma || token === "array(") isFromArrow = true;
    pieces.push(jsonOfToken(token));
  }
  const value = parseExactJson(pieces.join(""), source);
  return isFromArrow ? withoutNullFields(value) : value;
}

function jsonOfToken(token: string): string {
  if (/^['"]./s.test(token)) return JSON.stringify(unescaped(token.slice(1, -1)));
  const isArrayWrapper = token === "array(" || token.endsWith(")");
  if (isArrayWrapper) return "";
  // NumPy prints the float 2.0 as "2.". The space keeps two numbers without a comma from merging into one.
  if (/^-?\d/.test(token)) return `${token.replace(/\.(?!\d)/, ".0")} `;
  return JSON_WORDS.get(token) ?? token;
}

function unescaped(text: string): string {
  return text.replace(/\\(x[\da-fA-F]{2}|u[\da-fA-F]{4}|U[\da-fA-F]{8}|.)/gs, (escape, code: string) => {
    if (code.length > 1) return String.fromCodePoint(parseInt(code.slice(1), 16));
    return ESCAPES.get(code) ?? escape;
  });
}

/** Drops null fields at any depth. Arrow pads each object of a column with nulls for the keys of all the others. */
function withoutNullFields(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(withoutNullFields);
  if (!isRecord(value)) return value;
  return mapValues(withoutNulls(value), withoutNullFields);
}

/** Drops an object's own null fields. */
export function withoutNulls(values: Readonly<Record<string, unknown>>): Record<string, unknown> {
  return Object.fromEntries(Object.entries(values).filter(([, value]) => value !== null && value !== undefined));
}
