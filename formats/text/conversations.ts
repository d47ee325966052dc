/** Reads conversations from table rows: OpenAI's `messages`, ShareGPT's `conversations` and Alpaca's fields. */
import { InputError } from "../../base/errors.ts";
import type { Conversation, Message } from "../chat_templates.ts";
import { isRecord, parseJson } from "../json.ts";
import { hasColumns, valueIn } from "./columns.ts";
import { MAX_CONVERSATION_CHARACTERS, MAX_TURNS } from "./limits.ts";

type Values = Readonly<Record<string, unknown>>;

/** The columns that hold a list of turns. */
export const TURN_COLUMNS = ["messages", "conversations", "conversation"];

const ALPACA_COLUMNS = ["instruction", "output"];

/** For each layout of conversations, the columns by which it is recognized. */
export const CONVERSATION_LAYOUTS = [...TURN_COLUMNS.map((column) => [column]), ALPACA_COLUMNS];

/** The further columns that a conversation may have. */
export const OPTIONAL_COLUMNS = ["system", "input", "history", "tools", "documents", "chat_template_kwargs"];

/** The standard role for each speaker's name in ShareGPT and the data sets derived from it. */
const SHAREGPT_ROLES = new Map([
  ["human", "user"],
  ...["gpt", "chatgpt", "bing", "bard", "model", "bot", "function_call"].map((name) => [name, "assistant"] as const),
  ...["observation", "function_response"].map((name) => [name, "tool"] as const),
]);
const STANDARD_ROLES = ["system", "user", "assistant", "tool"];

/** Whether a cell is a list of turns, or the JSON of one. */
export function holdsTurns(cell: unknown): boolean {
  if (typeof cell === "string") return /^\s*\[\s*\{\s*"(role|content|from|value)"/.test(cell);
  return Array.isArray(cell) && cell.every(isRecord);
}

/** Reads the cells of one row. A blank or null cell counts as absent. */
class RowReader {
  /** `location` starts every error, as in "a.csv, line 3,". */
  constructor(readonly values: Values, readonly location: string) {}

  cell(column: string): unknown {
    const value = valueIn(this.values, column, this.location);
    const isBlank = typeof value === "string" && value.trim() === "";
    return isBlank ? undefined : value ?? undefined;
  }

  /** Parses a cell that is a string as JSON, which is how CSV files and many data sets store lists and objects. */
  json(column: string): unknown {
    const value = this.cell(column);
    return typeof value === "string" ? parseJson(value, `${this.location} in "${column}",`) : value;
  }

  /** Gives the list in a cell, or undefined if it is absent or empty. */
  list(column: string): unknown[] | undefined {
    const value = this.json(column) ?? [];
    if (!Array.isArray(value)) throw new InputError(`${this.location} has no list in "${column}".`);
    return value.length > 0 ? value : undefined;
  }
}

/**
 * Gives the conversation in a row, or undefined if it has no turns or only blank ones. The turns are taken from
 * `column` if that is given, and otherwise by the row's layout. `location` starts the message of an `InputError`.
 */
export function conversationOf(values: Values, location: string, column?: string): Conversation | undefined {
  const row = new RowReader(values, location);
  const turns = column === undefined ? turnsByLayout(row) : row.list(column) ?? [];
  if (turns.length > MAX_TURNS) {
    throw new InputError(`${location} has ${turns.length} turns. The limit is ${MAX_TURNS}.`);
  }
  const messages = turns.map((turn, i) => parseTurn(turn, `${location} turn ${i + 1},`));
  if (messages.every(({ content, tool_calls }) => content.trim() === "" && !tool_calls)) return undefined;
  const system = row.cell("system");
  if (system !== undefined && messages[0].role !== "system") {
    messages.unshift(parseTurn({ role: "system", content: system }, `${location} in "system",`));
  }
  const kwargs = row.json("chat_template_kwargs");
  const variables = withoutNulls({
    ...(isRecord(kwargs) ? kwargs : {}),
    tools: row.list("tools"),
    documents: row.list("documents"),
  });
  const conversation = { ...variables, messages };
  if (JSON.stringify(conversation).length > MAX_CONVERSATION_CHARACTERS) {
    throw new InputError(`${location} is a conversation past the limit of ${MAX_CONVERSATION_CHARACTERS} characters.`);
  }
  return conversation;
}

function turnsByLayout(row: RowReader): unknown[] {
  for (const column of TURN_COLUMNS) {
    const turns = row.list(column);
    if (turns) return turns;
  }
  return hasColumns(Object.keys(row.values), ALPACA_COLUMNS) ? alpacaTurns(row) : [];
}

/** Reads Alpaca's fields as LLaMA-Factory does: `input` goes on a new line, and `history` holds earlier exchanges. */
function alpacaTurns(row: RowReader): unknown[] {
  const history = row.list("history") ?? [];
  const promptParts = [row.cell("instruction"), row.cell("input")].filter((part) => part !== undefined);
  if (promptParts.length === 2) promptParts.splice(1, 0, "\n");
  const lastExchange = [promptParts, row.cell("output") ?? ""];
  return [...history, lastExchange].flatMap((exchange) => {
    const [prompt, response] = Array.isArray(exchange) ? exchange : [];
    return [{ role: "user", content: prompt }, { role: "assistant", content: response }];
  });
}

/** Converts a turn in OpenAI's or ShareGPT's form into the message that a chat template expects. */
function parseTurn(turn: unknown, location: string): Message {
  const fields: Values = isRecord(turn) ? withoutNulls(turn) : {};
  const { role, from, content, value, ...otherFields } = fields;
  const speaker = role ?? from;
  const body = content ?? value;
  if (typeof speaker !== "string" || (body === undefined && !otherFields.tool_calls)) {
    throw new InputError(`${location} must have "role" and "content", or "from" and "value".`);
  }
  const name = speaker.trim().toLowerCase();
  const standardRole = STANDARD_ROLES.includes(name) ? name : SHAREGPT_ROLES.get(name);
  // The template may know an unusual `role`, but it cannot know an unusual ShareGPT speaker.
  if (standardRole === undefined && role === undefined) {
    const quoted = JSON.stringify(speaker.slice(0, 40));
    throw new InputError(`${location} is from ${quoted}. Write human, gpt, system or tool.`);
  }
  const parts = [body ?? ""].flat();
  const text = parts.map((part) => textOfPart(part, location)).join("").replace(/\r\n?/g, "\n");
  if (name !== "function_call") return { role: standardRole ?? speaker, content: text, ...otherFields };
  const calls = [parseJson(text, location)].flat().map((call) => ({ type: "function", function: call }));
  return { role: "assistant", content: "", ...otherFields, tool_calls: calls };
}

/** Gives the text of one part of a turn's content. */
function textOfPart(part: unknown, location: string): string {
  // A spreadsheet or a dataframe stores an answer such as 42 as a number.
  if (typeof part === "string" || typeof part === "number") return String(part);
  if (isRecord(part) && typeof part.text === "string" && /text$/.test(String(part.type ?? "text"))) return part.text;
  const kind = JSON.stringify(isRecord(part) && part.type ? part.type : part).slice(0, 40);
  throw new InputError(`${location} has a part ${kind}, which is not text. Leave it out.`);
}

/** Drops null fields. Parquet gives each turn every field that any turn has, and templates test whether one exists. */
function withoutNulls(values: Values): Values {
  return Object.fromEntries(Object.entries(values).filter(([, value]) => value !== null && value !== undefined));
}
