/** Decides whether a user's file or row holds plain text or a conversation, and says so where that is in doubt. */
import { InputError } from "../../base/errors.ts";
import type { Reporter } from "../../base/reporter.ts";
import type { Conversation } from "../chat_templates.ts";
import { parseJsonOrRepr } from "../python_values.ts";
import { hasColumns, MissingColumnError, type Row, valueIn } from "./columns.ts";
import {
  CONVERSATION_LAYOUTS,
  conversationOf,
  holdsTurns,
  layoutOf,
  namesSpeaker,
  OPTIONAL_COLUMNS,
  TURN_COLUMNS,
} from "./conversations.ts";
import { readText } from "./decode.ts";
import { readTable } from "./records.ts";

/** Turns a conversation into text. `location` names its row in an error. */
export type Render = (conversation: Conversation, location: string) => string | Promise<string>;

/** Tells the user how rows are read. A remark is made only for the first row that it applies to. */
export class Notes {
  readonly #made = new Set<string>();

  constructor(private reporter: Reporter) {}

  once(level: "info" | "warn", location: string, remark: string): void {
    if (this.#made.has(remark)) return;
    this.#made.add(remark);
    this.reporter[level](`${location} ${remark}`);
  }
}

/** How to read a user's files. */
interface Reading {
  /** The column that `--text-column` names. */
  readonly column?: string;
  readonly encoding?: string;
  readonly notes: Notes;
}

/** The start of a whole row of conversations that is stored as one string. */
const ROW_OF_TURNS = new RegExp(`^\\s*\\{\\s*["'](${TURN_COLUMNS.join("|")})["']\\s*:\\s*\\[`);

/** A string that may well be a list of objects or of strings. */
const PRINTED_LIST = /^\s*\[\s*[{"'].*[}"']\s*\]\s*$/s;

/** Streams a file of plain text, and warns if it starts as a file of conversations does. */
export async function* plainTextOf(path: string, { encoding, notes }: Reading): AsyncIterable<string> {
  let isFirst = true;
  for await (const piece of readText(path, encoding)) {
    const firstList = piece.replace(/^\s*(\[\s*(?=\[)|(\[\s*)?\{[^[]*)/, "");
    if (isFirst && (holdsTurns(piece) || holdsTurns(firstList))) {
      notes.once("warn", path, "seems to hold conversations, but is read as plain text. Rename it to end in .jsonl.");
    }
    isFirst = false;
    yield piece;
  }
}

/** Streams the text of each row of a user's table that is not blank, with `\n` for every line end. */
export async function* documentsOf(path: string, reading: Reading, render: Render): AsyncIterable<string> {
  const layouts = reading.column === undefined ? [["text"], ...CONVERSATION_LAYOUTS] : [[reading.column]];
  const request = { layouts, optional: [...OPTIONAL_COLUMNS, "role"], forTemplate: true };
  try {
    for await (const { values, place } of readTable(path, request, reading.encoding)) {
      const location = `${path}, ${place},`;
      const document = documentOf(values, location, reading) ?? "";
      const text = typeof document === "string" ? document : await render(document, location);
      if (text.trim() !== "") yield text.replace(/\r\n?/g, "\n").toWellFormed();
    }
  } catch (error) {
    if (!(error instanceof MissingColumnError)) throw error;
    throw new InputError(`${error.message} Name the one with the text or the list of turns in --text-column.`);
  }
}

/** Gives the text or the conversation in a row. If the user has named no column, `text` goes before a conversation. */
function documentOf(values: Row["values"], location: string, reading: Reading): string | Conversation | undefined {
  const name = reading.column ?? "text";
  const value = valueIn(values, name, location) ?? "";
  const names = Object.keys(values);
  const isTurnColumn = TURN_COLUMNS.includes(name.trim().toLowerCase());
  const isListOfTurns = holdsTurns(value) ||
    (isTurnColumn && typeof value === "string" && /^\s*\[\s*[{"']/.test(value));
  if (isListOfTurns) return conversationIn(values, location, [name], reading);
  if (typeof value !== "string") {
    const excerpt = JSON.stringify(value).slice(0, 40);
    throw new InputError(
      `${location} holds ${excerpt} in "${name}", which is neither a string nor a list of turns. ` +
        "Give each row its text as one string, or name another column in --text-column.",
    );
  }
  if (ROW_OF_TURNS.test(value)) {
    const row = parseJsonOrRepr(value, `${location} in "${name}",`) as Row["values"];
    return conversationIn(row, location, layoutOf(row, location), reading);
  }
  const hasText = hasColumns(names, [name]);
  if (!hasText) return conversationIn(values, location, layoutOf(values, location), reading);

  // Beside a column of text, one named "conversation" may hold anything, such as an id.
  const layout = CONVERSATION_LAYOUTS.find((columns) =>
    hasColumns(names, columns) && (columns.length > 1 || holdsTurns(valueIn(values, columns[0], location)))
  );
  if (value.trim() !== "") {
    noteDoubts(value, { name, names, layout }, location, reading.notes);
    return value;
  }
  return reading.column === undefined ? conversationIn(values, location, layout, reading) : undefined;
}

/** Reads the conversation in the columns of `layout`, and says what the user might expect otherwise. */
function conversationIn(
  values: Row["values"],
  location: string,
  layout: readonly string[] | undefined,
  { notes }: Reading,
): Conversation | undefined {
  if (layout === undefined) return undefined;
  const conversation = conversationOf(values, location, layout);
  const [prompt, response] = layout.map((column) => valueIn(values, column, location));
  if (layout[0] === "prompt" && typeof response === "string" && !holdsTurns(prompt) && !holdsTurns(response)) {
    notes.once("info", location, `has "prompt" and "${layout[1]}". They are rendered as two turns of a conversation.`);
  }
  if (layout.length === 1 && valueIn(values, "context", location)) {
    notes.once("warn", location, `has "context" beside "${layout[0]}". It is not read: put it into one of the turns.`);
  }
  return conversation;
}

/** Says why a cell that is read as plain text may be meant as a conversation, or as a part of one. */
function noteDoubts(
  text: string,
  { name, names, layout }: { name: string; names: readonly string[]; layout?: readonly string[] },
  location: string,
  notes: Notes,
): void {
  const outcome = `Its "${name}" is read as plain text, without a chat template.`;
  const otherColumn = layout?.find((column) => !hasColumns([name], [column]));
  if (otherColumn !== undefined) notes.once("info", location, `has both "${name}" and "${otherColumn}". ${outcome}`);
  if (hasColumns(names, ["role"])) notes.once("warn", location, `has "role", so it may be a single turn. ${outcome}`);
  if (PRINTED_LIST.test(text)) {
    notes.once("warn", location, `has a list that is not one of turns with "role" and "content". ${outcome}`);
  } else if (/^\s*"?[[{(]/.test(text) && namesSpeaker(text.replaceAll('\\"', '"'))) {
    notes.once("warn", location, `has turns, but not as one list of them. ${outcome}`);
  }
}
