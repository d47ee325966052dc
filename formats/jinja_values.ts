/** Makes and compares the values of the Jinja library's interpreter, whose classes the library does not export. */
import { Environment, type Interpreter } from "@huggingface/jinja";
import { isRecord } from "../base/records.ts";
import { ExactNumber, floatRepr, stringRepr } from "./python_values.ts";

/** A value inside the interpreter. */
export type Value = ReturnType<Interpreter["evaluate"]>;

/** How each `ExactNumber` among the variables was written. */
const exactTexts = new WeakMap<Value, string>();

/** Converts a variable for the interpreter. */
export function runtimeValueOf(variable: unknown): Value {
  if (Array.isArray(variable)) return listOf(variable.map(runtimeValueOf));
  if (isRecord(variable)) return mapOf(Object.entries(variable).map(([key, item]) => [key, runtimeValueOf(item)]));
  if (!(variable instanceof ExactNumber)) return libraryValueOf(variable);
  const number = withContents(/[.e]/.test(variable.text) ? FLOAT : INTEGER, variable.toJSON());
  exactTexts.set(number, variable.text);
  return number;
}

function libraryValueOf(variable: unknown): Value {
  return new Environment().set("value", variable);
}

/** One value of each class. */
const LIST = libraryValueOf([]);
const MAP = libraryValueOf({});
const INTEGER = libraryValueOf(1);
const FLOAT = libraryValueOf(0.5);
const FUNCTION = libraryValueOf(() => {});

/** Gives a new value of the same class as `example`. */
export function withContents(example: Value, contents: unknown): Value {
  return Reflect.construct(example.constructor, [contents]);
}

export function listOf(items: readonly Value[]): Value {
  return withContents(LIST, items);
}

export function mapOf(entries: Iterable<readonly [string, Value]>): Value {
  return withContents(MAP, new Map(entries));
}

/** Makes a function that a template can call. Its keyword arguments come last, as one map. */
export function functionOf(call: (args: readonly Value[]) => Value): Value {
  return withContents(FUNCTION, call);
}

export function isUndefined(value: Value): boolean {
  return value.type === "UndefinedValue";
}

/** Applies Python's `==`. */
export function areEqual(left: Value, right: Value): boolean {
  const a = left.value;
  const b = right.value;
  if (Array.isArray(a) && Array.isArray(b)) return a.length === b.length && a.every((item, i) => areEqual(item, b[i]));
  if (a instanceof Map && b instanceof Map) {
    return a.size === b.size && a.entries().every(([key, item]) => b.has(key) && areEqual(item, b.get(key)!));
  }
  if (typeof a === "boolean" || typeof b === "boolean") return asNumber(a) === asNumber(b);
  // The library's None may hold `undefined`, so the two are told apart by their types.
  return (a ?? left.type) === (b ?? right.type);
}

/** Python's booleans are the numbers 0 and 1. */
function asNumber(contents: unknown): unknown {
  return typeof contents === "boolean" ? Number(contents) : contents;
}

/** Applies Python's `str`. An undefined value is the empty string, as in Jinja. */
export function textOf(value: Value): string {
  if (typeof value.value === "string") return value.value;
  return isUndefined(value) ? "" : repr(value);
}

/** Gives Python's `repr` of a value. */
export function repr(value: Value): string {
  const contents = value.value;
  if (contents === null || contents === undefined) return "None";
  if (typeof contents === "boolean") return contents ? "True" : "False";
  if (typeof contents === "string") return stringRepr(contents);
  if (typeof contents === "number") {
    return exactTexts.get(value) ?? (value.type === "FloatValue" ? floatRepr(contents) : String(contents));
  }
  if (Array.isArray(contents)) return `[${contents.map(repr).join(", ")}]`;
  if (!(contents instanceof Map)) throw new Error("it prints a function");
  const members = Array.from(contents, ([key, item]) => `${stringRepr(key)}: ${repr(item)}`);
  return `{${members.join(", ")}}`;
}
