/**
 * Makes the Jinja library convert values as Python does. On its own it prints null as nothing, booleans in lower
 * case, lists and maps as JSON, and 20.0 as 20.
 */
import { filterNameOf, nodesIn } from "./jinja_syntax.ts";
import { isUndefined, listOf, mapOf, repr, runtimeValueOf, textOf, type Value, withContents } from "./jinja_values.ts";

/** For some expressions of a template, the function to apply to their value before the template uses it. */
export type Conversions = Map<object, (value: Value) => Value>;

/** The filters that call Python's `str` on their operand. */
const TEXT_FILTERS = ["string", "safe", "trim", "upper", "lower", "title", "capitalize", "replace"];

/** Finds the expressions of a parsed template whose values Python would convert before it uses them. */
export function conversionsIn(template: object): Conversions {
  const conversions: Conversions = new Map();
  for (const node of nodesIn(template)) {
    for (const statement of [node.body, node.alternate, node.defaultBlock].flatMap((block) => block ?? [])) {
      // The definition of a macro evaluates to null, and prints nothing.
      if (statement.type !== "Macro") conversions.set(statement, asText);
    }
    if (node.type === "For") conversions.set(node.iterable!, emptyIfUndefined);
    if (node.type === "BinaryExpression") {
      for (const operand of [node.left!, node.right!]) {
        if (node.operator!.value === "~") conversions.set(operand, asText);
        if (node.operator!.value === "+") conversions.set(operand, refuseMap);
      }
    }
    if (node.type === "FilterExpression") {
      const filter = filterNameOf(node);
      if (TEXT_FILTERS.includes(filter)) conversions.set(node.operand!, asText);
      if (filter === "length") conversions.set(node.operand!, emptyIfUndefined);
      if (filter === "join") conversions.set(node.operand!, withItemsAsText);
      if (filter === "tojson") conversions.set(node.operand!, withPythonNumbers);
    }
  }
  return conversions;
}

function asText(value: Value): Value {
  return value.type === "StringValue" ? value : runtimeValueOf(textOf(value));
}

/** Jinja loops over an undefined value as over an empty list, whereas the library throws. */
function emptyIfUndefined(value: Value): Value {
  return isUndefined(value) ? listOf([]) : value;
}

function withItemsAsText(value: Value): Value {
  return Array.isArray(value.value) ? withContents(value, value.value.map(asText)) : value;
}

/** Python cannot add a map to anything, whereas the library would append "[object Map]" to a string. */
function refuseMap(value: Value): Value {
  if (value.value instanceof Map) throw new Error("it uses + on a map");
  return value;
}

/** Copies a value for `tojson`, with numbers that `JSON.stringify` writes as Python's `json.dumps` does. */
function withPythonNumbers(value: Value): Value {
  const contents = value.value;
  if (Array.isArray(contents)) return listOf(contents.map(withPythonNumbers));
  if (contents instanceof Map) return mapOf(contents.entries().map(([key, item]) => [key, withPythonNumbers(item)]));
  const { rawJSON } = JSON as JSON & { rawJSON(text: string): object };
  return Number.isFinite(contents) ? withContents(value, rawJSON(repr(value))) : value;
}
