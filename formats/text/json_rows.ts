import { InputError } from "../../base/errors.ts";
import { isRecord, MAX_JSON_DEPTH, parseJson } from "../json.ts";
import { parseExactJson } from "../python_values.ts";
import type { ColumnRequest, Row } from "./columns.ts";
import { MAX_CONVERSATION_CHARACTERS, MAX_RECORD_CHARACTERS } from "./limits.ts";

/**
 * Streams the rows of JSON Lines or of one JSON array. The text decides which, as .json files often hold JSON Lines.
 * A row that is a bare string or a bare list becomes the one column that the request prefers, or else `text`.
 */
export async function* jsonRows(
  pieces: AsyncIterable<string>,
  path: string,
  request: ColumnRequest,
): AsyncIterable<Row> {
  const [columns] = request.layouts;
  const bareColumn = columns.length === 1 ? columns[0] : "text";
  const parse = request.forTemplate ? parseExactJson : parseJson;
  function* parseRows(rowTexts: Iterable<RowText>): Iterable<Row> {
    for (const { text, line } of rowTexts) {
      const place = `line ${line}`;
      const value = parse(withoutNaN(text), `${path}, ${place},`);
      if (typeof value === "string" || Array.isArray(value)) yield { values: { [bareColumn]: value }, place };
      else if (isRecord(value)) yield { values: value, place };
      else if (value !== null) {
        throw new InputError(
          `${path}, ${place}, holds a ${typeof value}. A row must be an object, a string or a list.`,
        );
      }
    }
  }
  let splitter: RowSplitter | undefined;
  for await (const piece of withWholeFirstLine(pieces)) {
    splitter ??= new RowSplitter(path, LIST_ON_EACH_LINE.test(piece) ? "lines" : "unknown");
    yield* parseRows(splitter.add(piece));
  }
  if (splitter) yield* parseRows(splitter.end());
}

/** The start of JSON Lines whose rows are lists of objects. It differs from one array only by its second line. */
const LIST_ON_EACH_LINE = /^\s*\[(?: *\{[^\n]*\})? *\][ \t]*\n\s*[[{]/;

/** Joins the first pieces of a text that starts with a list, so that the first piece reaches into its second line. */
async function* withWholeFirstLine(pieces: AsyncIterable<string>): AsyncIterable<string> {
  let head: string | undefined = "";
  for await (const piece of pieces) {
    if (head === undefined) {
      yield piece;
      continue;
    }
    head += piece;
    const isUndecided = /^\s*(\[[^\n]*(\n\s*)?)?$/.test(head);
    if (isUndecided && head.length <= MAX_CONVERSATION_CHARACTERS) continue;
    yield head;
    head = undefined;
  }
  if (head) yield head;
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
  #layout: "unknown" | "lines" | "array" | "ended";
  #text = "";
  #line = 1;
  #firstLine: number | undefined;
  #depth = 0;
  #inString = false;
  #escaped = false;

  constructor(private path: string, layout: "unknown" | "lines") {
    this.#layout = layout;
  }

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
