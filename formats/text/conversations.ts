/** Reads conversations from table rows: a list of turns, or a prompt and a response in columns of their own. */
import { InputError } from "../../base/errors.ts";
import { isRecord, mapValues } from "../../base/records.ts";
import type { Conversation, Turn } from "../chat_templates.ts";
import { ExactNumber, parseJsonOrRepr, withoutNulls } from "../python_values.ts";
import { parseToolCalls, parseTools } from "../tool_calls.ts";
import { hasColumns, valueIn } from "./columns.ts";
import { MAX_CONVERSATION_CHARACTERS, MAX_TURNS } from "./limits.ts";

type Values = Readonly<Record<string, unknown>>;

/** The columns that hold a list of turns. */
export const TURN_COLUMNS = ["messages", "conversations", "conversation"];

/** The columns of a prompt and its response, as Alpaca, Dolly, TRL, OpenOrca and others name them. */
const EXCHANGE_LAYOUTS = [
  ["instruction", "output"],
  ["instruction", "response"],
  ["prompt", "completion"],
  ["prompt", "response"],
  ["prompt", "chosen"],
  ["question", "response"],
  ["question", "answer"],
  ["query", "response"],
  ["input", "output"],
];

/** For each layout of conversations, the columns by which it is recognized. */
export const CONVERSATION_LAYOUTS = [...TURN_COLUMNS.map((column) => [column]), ...EXCHANGE_LAYOUTS];

/** The columns whose text follows a prompt, each on a new line. */
const CONTEXT_COLUMNS = ["input", "context"];

const SYSTEM_COLUMNS = ["system", "system_prompt"];

/** The further columns that a conversation may have. */
export const OPTIONAL_COLUMNS = [
  ...SYSTEM_COLUMNS,
  ...CONTEXT_COLUMNS,
  "history",
  "tools",
  "documents",
  "chat_template_kwargs",
];

/** The standard role for each speaker's name in ShareGPT and the data sets derived from it. */
const SHAREGPT_ROLES = new Map([
  ["human", "user"],
  ...["gpt", "chatgpt", "bing", "bard", "model", "bot", "function_call"].map((name) => [name, "assistant"] as const),
  ...["observation", "function", "function_response"].map((name) => [name, "tool"] as const),
]);
const STANDARD_ROLES = ["system", "user", "assistant", "tool"];

/** The field that names a turn's speaker, in JSON or as Python prints it. */
const SPEAKER_FIELD = new RegExp(
  `[{,]\\s*["'](role|from)["']\\s*:\\s*["'](${[...STANDARD_ROLES, ...SHAREGPT_ROLES.keys()].join("|")})["']`,
  "i",
);

/** Whether a cell is a list of turns, or a string that spells one. An empty list counts too. */
export function holdsTurns(cell: unknown): boolean {
  if (typeof cell === "string") return cell.trim() === "[]" || (/^\s*\[\s*\{/.test(cell) && namesSpeaker(cell));
  const list = asListOfObjects(cell);
  return Array.isArray(list) && list.every(isRecord);
}

/** Whether a text has a field that names the speaker of a turn. */
export function namesSpeaker(text: string): boolean {
  return SPEAKER_FIELD.test(text);
}

/** The library datasets stores a `Sequence` of objects as one object with a list for each field. This undoes that. */
function asListOfObjects(value: unknown): unknown {
  if (!isRecord(value)) return value;
  const fields = Object.values(value);
  const [first] = fields;
  const isTable = Array.isArray(first) &&
    fields.every((field) => Array.isArray(field) && field.length === first.length);
  return isTable ? first.map((_, i) => mapValues(value, (field) => (field as unknown[])[i])) : value;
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

  /** Parses a cell that is a string, which is how CSV files and many data sets store lists and objects. */
  json(column: string): unknown {
    const value = this.cell(column);
    return typeof value === "string" ? parseJsonOrRepr(value, `${this.location} in "${column}",`) : value;
  }

  /** Gives the list in a cell, or undefined if it is absent or empty. */
  list(column: string): unknown[] | undefined {
    const value = asListOfObjects(this.json(column)) ?? [];
    if (!Array.isArray(value)) throw new InputError(`${this.location} has no list in "${column}".`);
    return value.length > 0 ? value : undefined;
  }
}

/** Gives the first layout whose columns a row has. A column of turns that is empty does not count. */
export function layoutOf(values: Values, location: string): readonly string[] | undefined {
  const row = new RowReader(values, location);
  const names = Object.keys(values);
  return CONVERSATION_LAYOUTS.find((columns) =>
    hasColumns(names, columns) && (columns.length > 1 || row.list(columns[0]) !== undefined)
  );
}

/**
 * Gives the conversation in a row, or undefined if it has no turns or only blank ones. `layout` names the column with
 * the turns, or the two with a prompt and a response. `location` starts the message of an `InputError`.
 */
export function conversationOf(values: Values, location: string, layout: readonly string[]): Conversation | undefined {
  const row = new RowReader(values, location);
  const turns = layout.length === 1 ? row.list(layout[0]) ?? [] : exchangeTurns(row, layout);
  if (turns.length > MAX_TURNS) {
    throw new InputError(`${location} has ${turns.length} turns. The limit is ${MAX_TURNS}.`);
  }
  const messages = turns.map((turn, i) => parseTurn(turn, `${location} turn ${i + 1},`));
  if (messages.every(isBlankTurn)) return undefined;
  const system = SYSTEM_COLUMNS.map((column) => row.cell(column)).find((cell) => cell !== undefined);
  if (system !== undefined && messages[0].role !== "system") {
    messages.unshift(parseTurn({ role: "system", content: system }, `${location} in "system",`));
  }
  const kwargs = row.json("chat_template_kwargs");
  const tools = row.list("tools");
  const variables = withoutNulls({
    ...(isRecord(kwargs) ? kwargs : {}),
    tools: tools && parseTools(tools, `${location} in "tools",`),
    documents: row.list("documents"),
  });
  const conversation = { ...variables, messages };
  if (JSON.stringify(conversation).length > MAX_CONVERSATION_CHARACTERS) {
    throw new InputError(`${location} is a conversation past the limit of ${MAX_CONVERSATION_CHARACTERS} characters.`);
  }
  return conversation;
}

function isBlankTurn({ content, tool_calls }: Turn): boolean {
  return typeof content === "string" && content.trim() === "" && !tool_calls;
}

/** Gives the turns of a prompt and its response. Each is a text, or a list of turns as in TRL's data sets. */
function exchangeTurns(row: RowReader, [promptColumn, responseColumn]: readonly string[]): unknown[] {
  const response = row.cell(responseColumn) ?? "";
  const responseTurns = holdsTurns(response)
    ? row.list(responseColumn) ?? []
    : [{ role: "assistant", content: response }];
  // Data sets of preferences often repeat the prompt at the start of each response.
  const [firstTurn] = responseTurns;
  const opener = firstTurn && parseTurn(firstTurn, `${row.location} in "${responseColumn}",`).role;
  if (opener === "system" || opener === "user") return responseTurns;
  const promptTurns = holdsTurns(row.cell(promptColumn))
    ? row.list(promptColumn) ?? []
    : textPromptTurns(row, promptColumn);
  return [...promptTurns, ...responseTurns];
}

/** Reads a prompt as LLaMA-Factory does: `input` goes on a new line, and `history` holds earlier exchanges. */
function textPromptTurns(row: RowReader, promptColumn: string): unknown[] {
  const earlierTurns = (row.list("history") ?? []).flatMap((exchange) => {
    if (!Array.isArray(exchange)) return [exchange];
    return [{ role: "user", content: exchange[0] }, { role: "assistant", content: exchange[1] }];
  });
  const columns = new Set([promptColumn, ...CONTEXT_COLUMNS]);
  const lines = [...columns].flatMap((column) => row.cell(column) ?? []);
  const content = lines.map((line) => textOfPart(line, row.location)).join("\n");
  return [...earlierTurns, { role: "user", content }];
}

/** Converts a turn in OpenAI's or ShareGPT's form into the message that a chat template expects. */
function parseTurn(turn: unknown, location: string): Turn {
  // Tables give each turn every field that any turn has, and templates test whether one exists.
  const fields = isRecord(turn) ? withoutNulls(turn) : {};
  const { role, from, content, value, ...otherFields } = fields;
  // OpenAI's older API logs a turn's one call as `function_call`.
  const calls = otherFields.tool_calls ?? (otherFields.function_call && [wrappedCall(otherFields.function_call)]);
  if (calls) otherFields.tool_calls = parseToolCalls(calls, location);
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
  // A tool's result may be data, which each template prints in its own way.
  if (standardRole === "tool" && parts.some(isData)) return { role: "tool", content: body as object, ...otherFields };
  const text = parts.map((part) => textOfPart(part, location)).join("").replace(/\r\n?/g, "\n");
  if (name !== "function_call") return { role: standardRole ?? speaker, content: text, ...otherFields };
  const spelledCalls = [parseJsonOrRepr(text, location)].flat().map(wrappedCall);
  return { role: "assistant", content: "", ...otherFields, tool_calls: parseToolCalls(spelledCalls, location) };
}

function wrappedCall(call: unknown): Values {
  return { type: "function", function: call };
}

/** Whether an item of a turn's content is an object or a list, and no part with text or with other media. */
function isData(item: unknown): boolean {
  if (!isRecord(item)) return Array.isArray(item);
  const isMedia = /^(input_)?(image|audio|video)/.test(String(item.type));
  return !isMedia && !isTextPart(item);
}

function isTextPart(part: unknown): part is { text: string } {
  return isRecord(part) && typeof part.text === "string" && /text$/.test(String(part.type ?? "text"));
}

/** Gives the text of one part of a turn's content. */
function textOfPart(part: unknown, location: string): string {
  // A spreadsheet or a dataframe stores an answer such as 42 as a number.
  if (typeof part === "string" || typeof part === "number") return String(part);
  if (part instanceof ExactNumber) return String(part.toJSON());
  if (isTextPart(part)) return part.text;
  const kind = JSON.stringify(isRecord(part) && part.type ? part.type : part).slice(0, 40);
  throw new InputError(`${location} has a part ${kind}, which is not text. Leave it out.`);
}
