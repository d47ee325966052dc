import { InputError } from "../../base/errors.ts";
import { isRecord } from "../json.ts";
import type { Definition, Texts } from "./definitions.ts";

/** One item of a task, as text. */
export interface Question {
  /** The file and the line or row, for messages. */
  readonly source: string;
  readonly options: readonly { readonly context: string; readonly choice: string }[];
  /** The index of the right option. */
  readonly answer: number;
}

/** A placeholder in a template: `{column}` or `{column|filter}`. */
const FIELD = /\{([\w.]+)(?:\|(\w+))?\}/g;
/** WinoGrande marks the place of the option in a sentence with this. */
const BLANK = "_";

/** What Python's `str.strip` removes, which is not quite what `trim` does. */
// deno-lint-ignore no-control-regex
const SPACE = /[\p{White_Space}\x1c-\x1f]/u;

/** Removes white space at the end of a text, like Python's `str.rstrip`. */
export function stripEnd(text: string): string {
  let end = text.length;
  while (end > 0 && SPACE.test(text[end - 1])) end--;
  return text.slice(0, end);
}

function strip(text: string): string {
  let start = 0;
  while (start < text.length && SPACE.test(text[start])) start++;
  return stripEnd(text.slice(start));
}

/** Gives the names of the columns that a task reads. */
export function columnsOf({ contexts, choices, labels, answer }: Definition): string[] {
  const paths = [contexts, choices, labels].flatMap(fieldPathsOf);
  return [...new Set([...paths, answer].map((path) => path.split(".")[0]))];
}

function fieldPathsOf(texts: Texts): string[] {
  if ("column" in texts) return [texts.column];
  return texts.flatMap((template) => Array.from(template.matchAll(FIELD), (match) => match[1]));
}

function applyCleaning(text: string, cleaning: Definition["cleaning"]): string {
  if (cleaning === undefined) return text;
  let cleaned = strip(text);
  for (const [pattern, replacement] of cleaning) cleaned = cleaned.replace(new RegExp(pattern, "g"), replacement);
  return cleaned;
}

/** Fills a task's templates from one row, and finds the right option. */
export function questionOf(definition: Definition, values: Record<string, unknown>, source: string): Question {
  const cells = new Cells(values, source);
  const clean = (text: string): string => applyCleaning(text, definition.cleaning);
  const contexts = cells.texts(definition.contexts).map(clean);
  const choices = cells.texts(definition.choices).map(clean);
  const options = contexts.length > 1
    ? contexts.map((context) => ({ context, choice: choices[0] }))
    : choices.map((choice) => ({ context: contexts[0], choice }));
  const labels = cells.texts(definition.labels);
  if (options.length < 2 || options.length !== labels.length) {
    throw new InputError(
      `${source}, has ${options.length} choices for ${labels.length} labels. ` +
        "Give at least two, and one for each label.",
    );
  }
  const answer = labels.indexOf(strip(cells.text(definition.answer)));
  if (answer < 0) {
    throw cells.error(definition.answer, `one of ${labels.join(" | ")}. Use a split whose answers are public`);
  }
  return { source, options, answer };
}

/** Reads a row's cells as text. A path such as `a.b` names the field `b` of the column `a`. */
class Cells {
  constructor(private values: Record<string, unknown>, private source: string) {}

  text(path: string): string {
    const value = this.#valueAt(path);
    if (!isText(value)) throw this.error(path, "text");
    return String(value).toWellFormed();
  }

  texts(texts: Texts): string[] {
    if (!("column" in texts)) {
      return texts.map((template) => template.replace(FIELD, (_, path, filter) => this.#filtered(path, filter)));
    }
    const list = this.#valueAt(texts.column);
    if (!Array.isArray(list) || !list.every(isText)) {
      throw this.error(texts.column, "a list of texts, which JSON and Parquet can hold");
    }
    return list.map((value) => String(value).toWellFormed());
  }

  error(path: string, expected: string): InputError {
    const excerpt = JSON.stringify(this.#valueAt(path))?.slice(0, 60) ?? "nothing";
    return new InputError(`${this.source}, holds ${excerpt} in "${path}". It must be ${expected}.`);
  }

  #valueAt(path: string): unknown {
    let value: unknown = this.values;
    for (const key of path.split(".")) value = isRecord(value) ? value[key] : undefined;
    return value;
  }

  #filtered(path: string, filter?: "capitalized" | "beforeBlank" | "afterBlank"): string {
    const text = this.text(path);
    if (filter === undefined) return text;
    if (filter === "capitalized") return text.toLowerCase().replace(/^./u, (first) => first.toUpperCase());
    const blank = text.indexOf(BLANK);
    if (blank < 0) throw this.error(path, `a sentence with ${BLANK} where the option goes`);
    return filter === "beforeBlank" ? text.slice(0, blank) : strip(text.slice(blank + 1));
  }
}

function isText(value: unknown): boolean {
  return typeof value === "string" || typeof value === "number";
}
