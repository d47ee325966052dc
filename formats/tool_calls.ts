/** Brings tools and tool calls, as APIs log them and data sets store them, into the forms that chat templates read. */
import { InputError } from "../base/errors.ts";
import { isRecord } from "./json.ts";
import { parseJsonOrRepr } from "./python_values.ts";

type Fields = Readonly<Record<string, unknown>>;

/** Parses a value that is a string, for as long as it spells another string, as JSON that was encoded twice does. */
function parsed(value: unknown, location: string): unknown {
  if (typeof value !== "string") return value;
  return value.trim() === "" ? undefined : parsed(parseJsonOrRepr(value, location), location);
}

/** Applies `change` to the function of a call or a tool, which is either in its field `function` or is all of it. */
function withFunction(item: unknown, change: (fields: Fields) => Fields): unknown {
  if (!isRecord(item)) return item;
  return isRecord(item.function) ? { ...item, function: change(item.function) } : change(item);
}

/** Reads a list of tools or calls. The list, each item and each item's `function` may be a string of JSON. */
function parseList(list: unknown, location: string): unknown[] {
  return [parsed(list, location) ?? []].flat().map((stored) => {
    const item = parsed(stored, location);
    if (!isRecord(item)) throw new InputError(`${location} must hold objects.`);
    return typeof item.function === "string" ? { ...item, function: parsed(item.function, location) } : item;
  });
}

/** Reads a row's tools. Tables often store `parameters` as a string, since each tool's have other keys. */
export function parseTools(tools: readonly unknown[], location: string): unknown[] {
  const withParameters = (fields: Fields): Fields =>
    typeof fields.parameters === "string"
      ? { ...fields, parameters: parsed(fields.parameters, location) ?? {} }
      : fields;
  return parseList(tools, location).map((tool) => withFunction(tool, withParameters));
}

/** Reads a turn's calls. Arguments that are a string must spell an object, and stay a string until they are rendered. */
export function parseToolCalls(calls: unknown, location: string): unknown[] {
  function checked(fields: Fields): Fields {
    if (typeof fields.arguments === "string") objectIn(fields.arguments, `${location} in "arguments",`);
    // Parquet has no struct without fields, so a call without arguments may have lost them.
    return { ...fields, arguments: fields.arguments ?? {} };
  }
  return parseList(calls, `${location} in "tool_calls",`).map((call) => withFunction(call, checked));
}

function objectIn(json: string, location: string): Fields {
  const value = parsed(json, location) ?? {};
  if (isRecord(value)) return value;
  throw new InputError(`${location} holds ${JSON.stringify(json.slice(0, 40))}, which is not a JSON object.`);
}

/** Gives a turn whose tool calls have their arguments as objects, or as strings of JSON. */
export function withArgumentsAs<Turn extends Fields>(form: "object" | "json", turn: Turn): Turn {
  if (!Array.isArray(turn.tool_calls)) return turn;
  function converted(fields: Fields): Fields {
    const given = fields.arguments;
    if (form === "object" && typeof given === "string") return { ...fields, arguments: objectIn(given, '"arguments"') };
    if (form === "json" && isRecord(given)) return { ...fields, arguments: JSON.stringify(given) };
    return fields;
  }
  return { ...turn, tool_calls: turn.tool_calls.map((call) => withFunction(call, converted)) };
}
