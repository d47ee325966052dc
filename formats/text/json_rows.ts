import { InputError } from "../../base/errors.ts";
import { isRecord, MAX_JSON_DEPTH, parseJson } from "../json.ts";
import type { Row } from "./columns.ts";
import { MAX_RECORD_CHARACTERS } from "./limits.ts";

/**
 * Streams the rows of JSON Lines or of one JSON array. The text decides which, as .json files often hold JSON Lines.
 * A row that is a bare string becomes the column `stringColumn`.
 */
export async function* jsonRows(pieces: AsyncIterable<string>, path: string, stringColumn: string): AsyncIterable<Row> {
  const splitter = new RowSplitter(path);
  function* parseRows(rowTexts: Iterable<RowText>): Iterable<Row> {
    for (const { text, line } of rowTexts) {
      const place = `line ${line}`;
      const value = parseJson(withoutNaN(text), `${path}, ${place},`);
      if (typeof value === "string") yield { values: { [stringColumn]: value }, place };
      else if (isRecord(value)) yield { values: value, place };
      else if (value !== null) {
        const kind = Array.isArray(value) ? "list" : typeof value;
        throw new InputError(`${path}, ${place}, holds a ${kind}. A row must be an object or a string.`);
      }
    }
  }
  for await (const piece of pieces) yield* parseRows(splitter.add(piece));
  yield* parseRows(splitter.end());
}

/** Python writes a missing value as NaN, which JSON lacks. It becomes null, as do the infinities. */
function withoutNaN(json: string): string {
  if (!/[:,[]\s*(NaN|-?Infinity)/.test(json)) return json;
  // The pattern matches whole strings too, so that a NaN inside one is kept.
  return json.replace(/("[^"\\]*(?:\\.[^"\\]*)*"?)|NaN|-?Infinity/g, (_, string?: string) => string ?? "null");
}

/** The JSON of one row, and the line where it starts. */
interface RowText {
  readonly text: string;
  readonly line: number;
}

/** Finds where rows end, so that a file of any size is parsed one row at a time. */
class RowSplitter {
  #layout: "unknown" | "lines" | "array" | "ended" = "unknown";
  #text = "";
  #line = 1;
  #firstLine: number | undefined;
  #depth = 0;
  #inString = false;
  #escaped = false;

  constructor(private path: string) {}

  /** Takes the next piece of the text, and yields the rows that end in it. */
  *add(piece: string): Iterable<RowText> {
    let start = 0;
    for (let i = 0; i < piece.length; i++) {
      if (!this.#endsRow(piece[i])) continue;
      this.#text += piece.slice(start, i);
      start = i + 1;
      yield* this.#flush();
    }
    this.#text += piece.slice(start);
    if (this.#text.length > MAX_RECORD_CHARACTERS) {
      throw new InputError(
        `${this.path}, line ${this.#firstLine ?? this.#line}, starts a row longer than the limit of ` +
          `${MAX_RECORD_CHARACTERS} characters. Write one document a line, and check for an unclosed bracket.`,
      );
    }
  }

  /** Ends the text, and yields its last row. */
  *end(): Iterable<RowText> {
    yield* this.#flush();
    if (this.#layout === "array") throw new InputError(`${this.path} is cut short: its array is never closed.`);
  }

  /**
   * Consumes one character, and tells whether it ends a row. A row also ends as soon as it cannot be valid any more, so
   * that the JSON parser reports what is wrong with it.
   */
  #endsRow(character: string): boolean {
    if (character === "\n") {
      this.#line++;
      return this.#inString || (this.#depth === 0 && this.#layout !== "array");
    }
    if (this.#inString) {
      this.#inString = this.#escaped || character !== '"';
      this.#escaped = !this.#escaped && character === "\\";
      return false;
    }
    if (character.trim() === "") return false;
    if (this.#layout === "ended") {
      throw new InputError(
        `${this.path}, line ${this.#line}, goes on after its array. Keep one array, or one object a line.`,
      );
    }
    if (this.#layout === "unknown") {
      this.#layout = character === "[" ? "array" : "lines";
      if (this.#layout === "array") return true;
    }
    if (this.#layout === "array" && this.#depth === 0 && (character === "," || character === "]")) {
      if (character === "]") this.#layout = "ended";
      return true;
    }
    this.#firstLine ??= this.#line;
    if (character === '"') this.#inString = true;
    else if (character === "{" || character === "[") this.#depth++;
    else if (character === "}" || character === "]") this.#depth--;
    return this.#depth < -1 || this.#depth > MAX_JSON_DEPTH + 1;
  }

  *#flush(): Iterable<RowText> {
    const text = this.#text.trim();
    const line = this.#firstLine;
    this.#text = "";
    this.#firstLine = undefined;
    if (line !== undefined) yield { text, line };
  }
}
