/** Conversations in the layouts that trainers read: OpenAI's `messages`, ShareGPT's `conversations` and Alpaca's fields. */
import { InputError } from "../../base/errors.ts";
import type { Conversation, Message } from "../chat_templates.ts";
import { isRecord, parseJson } from "../json.ts";
import { hasColumns, valueIn } from "./columns.ts";
import { MAX_CONVERSATION_CHARACTERS, MAX_TURNS } from "./limits.ts";

type Values = Readonly<Record<string, unknown>>;

/** The columns that hold a list of turns. */
export const TURN_COLUMNS = ["messages", "conversations", "conversation"];

const ALPACA = ["instruction", "output"];

/** For each layout, the columns that show it. */
export const LAYOUTS = [...TURN_COLUMNS.map((column) => [column]), ALPACA];

/** The columns that a conversation may have besides. */
export const SIDE_COLUMNS = ["system", "input", "history", "tools", "documents", "chat_template_kwargs"];

/** By what ShareGPT and its heirs call them. */
const ROLES = new Map([
  ["human", "user"],
  ...["gpt", "chatgpt", "bing", "bard", "model", "bot", "function_call"].map((name) => [name, "assistant"] as const),
  ...["observation", "function_response"].map((name) => [name, "tool"] as const),
]);
const USUAL_ROLES = ["system", "user", "assistant", "tool"];

/** Whether a cell is a list of turns, or the JSON of one. */
export function holdsTurns(cell: unknown): boolean {
  if (typeof cell === "string") return /^\s*\[\s*\{\s*"(role|content|from|value)"/.test(cell);
  return Array.isArray(cell) && cell.every(isRecord);
}

/**
 * The conversation of a row, from the turns in `column` or else by its layout. Undefined if it has none, or only blank
 * turns. An `InputError` starts with `row`.
 */
export function conversationOf(values: Values, row: string, column?: string): Conversation | undefined {
  const cell = (name: string): unknown => {
    const value = valueIn(values, name, row);
    return typeof value === "string" && value.trim() === "" ? undefined : value ?? undefined;
  };
  // CSV holds a list as its JSON, and so do many data sets.
  const parsed = (name: string): unknown => {
    const value = cell(name);
    return typeof value === "string" ? parseJson(value, `${row} in "${name}",`) : value;
  };
  const list = (name: string): unknown[] | undefined => {
    const value = parsed(name) ?? [];
    if (!Array.isArray(value)) throw new InputError(`${row} has no list in "${name}".`);
    return value.length > 0 ? value : undefined;
  };
  const turns = (column === undefined ? TURN_COLUMNS : [column]).values().map(list).find(Boolean) ??
    (column === undefined && hasColumns(Object.keys(values), ALPACA) ? alpacaTurns(cell, list("history") ?? []) : []);
  if (turns.length > MAX_TURNS) throw new InputError(`${row} has ${turns.length} turns. The limit is ${MAX_TURNS}.`);
  const messages = turns.map((turn, i) => messageOf(turn, `${row} turn ${i + 1},`));
  if (messages.every(({ content, tool_calls }) => content.trim() === "" && !tool_calls)) return undefined;
  if (cell("system") !== undefined && messages[0].role !== "system") {
    messages.unshift(messageOf({ role: "system", content: cell("system") }, `${row} in "system",`));
  }
  const variables = parsed("chat_template_kwargs");
  const sides = { ...(isRecord(variables) && variables), tools: list("tools"), documents: list("documents") };
  const conversation = { ...withoutNulls(sides), messages };
  if (JSON.stringify(conversation).length > MAX_CONVERSATION_CHARACTERS) {
    throw new InputError(`${row} is a conversation past the limit of ${MAX_CONVERSATION_CHARACTERS} characters.`);
  }
  return conversation;
}

/** As LLaMA-Factory reads them: `input` follows the instruction on a new line, and `history` has earlier pairs. */
function alpacaTurns(cell: (name: string) => unknown, history: unknown[]): unknown[] {
  const request = [cell("instruction"), cell("input")].filter((part) => part !== undefined);
  const last = [request.flatMap((part, i) => i === 0 ? [part] : ["\n", part]), cell("output") ?? ""];
  return [...history, last].flatMap((pair) => {
    const [asked, answered] = Array.isArray(pair) ? pair : [];
    return [{ role: "user", content: asked }, { role: "assistant", content: answered }];
  });
}

function messageOf(turn: unknown, where: string): Message {
  const { role, from, content, value, ...rest } = isRecord(turn) ? withoutNulls(turn) : {} as Values;
  const [speaker, said] = [role ?? from, content ?? value];
  if (typeof speaker !== "string" || (said === undefined && !rest.tool_calls)) {
    throw new InputError(`${where} must have "role" and "content", or "from" and "value".`);
  }
  const name = speaker.trim().toLowerCase();
  const known = ROLES.get(name) ?? USUAL_ROLES.find((usual) => usual === name);
  // A `role` is the template's to judge. ShareGPT's names mean nothing to it.
  if (known === undefined && role === undefined) {
    throw new InputError(`${where} is from ${JSON.stringify(speaker.slice(0, 40))}. Write human, gpt, system or tool.`);
  }
  const text = [said ?? ""].flat().map((part) => textOf(part, where)).join("").replace(/\r\n?/g, "\n");
  if (name !== "function_call") return { role: known ?? speaker, content: text, ...rest };
  const calls = [parseJson(text, where)].flat().map((call) => ({ type: "function", function: call }));
  return { role: "assistant", content: "", ...rest, tool_calls: calls };
}

/** A spreadsheet or a dataframe stores an answer such as 42 as a number. */
function textOf(part: unknown, where: string): string {
  if (typeof part === "string" || typeof part === "number") return String(part);
  if (isRecord(part) && typeof part.text === "string" && /text$/.test(String(part.type ?? "text"))) return part.text;
  const kind = JSON.stringify(isRecord(part) && part.type || part).slice(0, 40);
  throw new InputError(`${where} has a part ${kind}, which is not text. Leave it out.`);
}

/** A table gives each turn every field that any turn has, and templates ask whether a field is there. */
function withoutNulls(values: Values): Values {
  return Object.fromEntries(Object.entries(values).filter(([, value]) => value !== null && value !== undefined));
}
