/** The operators, methods and filters of published templates that the Jinja library lacks, or gets wrong. */
import { filterNameOf, nodesIn, type SyntaxNode } from "./jinja_syntax.ts";
import {
  areEqual,
  functionOf,
  isUndefined,
  listOf,
  mapOf,
  runtimeValueOf,
  textOf,
  type Value,
} from "./jinja_values.ts";

/** An expression that is computed here: its operands, and the function of their values that gives its own. */
export interface Builtin {
  readonly operands: readonly SyntaxNode[];
  apply(...values: Value[]): Value;
}

type Test = (value: Value, argument: Value) => boolean;

const UNDEFINED = runtimeValueOf(undefined);

/** The tests by which `select` and its kin may choose items. */
const TESTS = new Map<string, Test>([
  ["equalto", areEqual],
  ["eq", areEqual],
  ["==", areEqual],
  ["ne", (value, other) => !areEqual(value, other)],
  ["!=", (value, other) => !areEqual(value, other)],
  ["in", isIn],
  ["not in", (value, container) => !isIn(value, container)],
  ["defined", (value) => !isUndefined(value)],
  ["undefined", isUndefined],
  ["none", ({ type }) => type === "NullValue"],
  ["true", ({ value }) => value === true],
  ["false", ({ value }) => value === false],
  ["string", ({ value }) => typeof value === "string"],
  ["mapping", ({ value }) => value instanceof Map],
]);

const COMPARISONS = ["==", "!=", "in", "not in"];

/** The library's versions of the first three ignore their argument, so `lstrip('\n')` would also remove indentation. */
const STRING_METHODS = new Map<string, (text: string, ...args: Value[]) => string>([
  ["strip", (text, characters) => stripEnd(stripStart(text, characters), characters)],
  ["lstrip", stripStart],
  ["rstrip", stripEnd],
  ["format", format],
]);

/** In the library a key hides the method of its name, and tools often have a key "items". */
const MAP_METHODS = ["items", "keys", "values", "get"];

/** The filters that `map` may apply to each item. */
const ITEM_FILTERS = new Map<string, (text: string) => string>([
  ["string", (text) => text],
  ["trim", (text) => text.trim()],
  ["upper", (text) => text.toUpperCase()],
  ["lower", (text) => text.toLowerCase()],
]);

const FILTERS = new Map<string, Builtin["apply"]>([
  ["select", (items, ...test) => choose(items, passing(test))],
  ["reject", (items, ...test) => choose(items, failing(test))],
  ["selectattr", (items, path, ...test) => choose(items, passing(test), path)],
  ["rejectattr", (items, path, ...test) => choose(items, failing(test), path)],
  ["map", mapItems],
]);

/** Python's `dict`, which templates call to copy a map with some keys changed. */
export const DICT: Value = functionOf((maps) =>
  mapOf(maps.flatMap(({ value }) => {
    if (value instanceof Map) return [...value];
    throw new Error("it calls dict with something other than maps and keywords");
  }))
);

/** Finds the expressions of a parsed template that are computed here. */
export function builtinsIn(template: object): Map<object, Builtin> {
  const builtins = new Map<object, Builtin>();
  for (const node of nodesIn(template)) {
    const builtin = comparisonIn(node) ?? methodIn(node) ?? filterIn(node) ?? iterableTestIn(node);
    if (builtin) builtins.set(node, builtin);
  }
  return builtins;
}

/** The library compares as JavaScript does, to which 0 equals "" and no list equals another. */
function comparisonIn({ type, operator, left, right }: SyntaxNode): Builtin | undefined {
  if (type !== "BinaryExpression" || !COMPARISONS.includes(operator!.value)) return undefined;
  const test = TESTS.get(operator!.value)!;
  return { operands: [left!, right!], apply: (a, b) => runtimeValueOf(test(a, b)) };
}

function methodIn({ type, callee, args }: SyntaxNode): Builtin | undefined {
  if (type !== "CallExpression" || callee!.type !== "MemberExpression" || callee!.computed) return undefined;
  if (!arePositional(args!)) return undefined;
  const name = String(callee!.property!.value);
  const operands = [callee!.object!, ...args!];
  if (MAP_METHODS.includes(name)) return { operands, apply: (map, ...values) => callMapMethod(map, name, values) };
  const method = STRING_METHODS.get(name);
  if (!method || args!.length === 0) return undefined;
  return {
    operands,
    apply({ value }, ...values): Value {
      if (typeof value !== "string") throw new Error(`it calls ${name} on something that is not a string`);
      return runtimeValueOf(method(value, ...values));
    },
  };
}

function callMapMethod(map: Value, name: string, args: readonly Value[]): Value {
  const method = map.builtins.get(name)?.value as ((args: readonly Value[]) => Value) | undefined;
  if (!method) throw new Error(`it calls ${name} on something that is not a map`);
  return method(args);
}

function filterIn(node: SyntaxNode): Builtin | undefined {
  if (node.type !== "FilterExpression") return undefined;
  const apply = FILTERS.get(filterNameOf(node));
  const args = node.filter!.args ?? [];
  return apply && arePositional(args) ? { operands: [node.operand!, ...args], apply } : undefined;
}

/** The library denies that a map is iterable. */
function iterableTestIn({ type, test, operand, negate }: SyntaxNode): Builtin | undefined {
  if (type !== "TestExpression" || test!.value !== "iterable") return undefined;
  const isIterable = (value: Value): boolean => /^(String|Array|Tuple|Object|Undefined)Value$/.test(value.type);
  return { operands: [operand!], apply: (value) => runtimeValueOf(isIterable(value) !== negate) };
}

function arePositional(args: readonly SyntaxNode[]): boolean {
  return args.every(({ type }) => !/Keyword|Spread/.test(type));
}

/** Gives the items of a list, or the keys of a map. As in Jinja, an undefined value has none. */
function itemsOf(container: Value): Value[] {
  const contents = container.value;
  if (Array.isArray(contents)) return contents;
  if (contents instanceof Map) return Array.from(contents.keys(), runtimeValueOf);
  if (isUndefined(container)) return [];
  throw new Error(`it expects a list, and has a ${container.type}`);
}

function isIn(item: Value, container: Value): boolean {
  if (typeof container.value !== "string") return itemsOf(container).some((other) => areEqual(item, other));
  if (typeof item.value !== "string") throw new Error(`it looks for a ${item.type} in a string`);
  return container.value.includes(item.value);
}

function stripStart(text: string, characters: Value): string {
  const stripped = new Set(textOf(characters));
  const letters = Array.from(text);
  const first = letters.findIndex((letter) => !stripped.has(letter));
  return first < 0 ? "" : letters.slice(first).join("");
}

function stripEnd(text: string, characters: Value): string {
  const stripped = new Set(textOf(characters));
  const letters = Array.from(text);
  return letters.slice(0, letters.findLastIndex((letter) => !stripped.has(letter)) + 1).join("");
}

/** Python's `str.format`, for the fields `{}` and `{0}`. */
function format(pattern: string, ...values: Value[]): string {
  let next = 0;
  return pattern.replace(/\{\{|\}\}|\{([^{}]*)\}/g, (field, position?: string) => {
    if (position === undefined) return field[0];
    const value = values[position === "" ? next++ : Number(position)];
    if (value === undefined) throw new Error(`it cannot format the field ${field}`);
    return textOf(value);
  });
}

/** Turns the name of a test and its argument into a predicate. Without a name, it tests whether a value is true. */
function passing([name, argument]: readonly Value[]): (value: Value) => boolean {
  if (name === undefined) return (value) => value.__bool__().value;
  const test = TESTS.get(textOf(name));
  if (!test) throw new Error(`Unknown test: ${textOf(name)}`);
  return (value) => test(value, argument);
}

function failing(test: readonly Value[]): (value: Value) => boolean {
  const passes = passing(test);
  return (value) => !passes(value);
}

/** Keeps the items that `isChosen` accepts, or whose attribute at a dotted `path` it accepts. */
function choose(items: Value, isChosen: (value: Value) => boolean, path?: Value): Value {
  if (!items.__bool__().value) return listOf([]);
  const keys = path === undefined ? [] : textOf(path).split(".");
  return listOf(itemsOf(items).filter((item) => isChosen(keys.reduce(attributeOf, item))));
}

function attributeOf({ value }: Value, key: string): Value {
  if (value instanceof Map) return value.get(key) ?? UNDEFINED;
  return Array.isArray(value) ? value[Number(key)] ?? UNDEFINED : UNDEFINED;
}

function mapItems(items: Value, name: Value, ...args: Value[]): Value {
  const filter = ITEM_FILTERS.get(textOf(name));
  if (!filter || args.length > 0) throw new Error(`it maps the filter ${textOf(name)}, which is not supported`);
  return listOf(itemsOf(items).map((item) => runtimeValueOf(filter(textOf(item)))));
}
