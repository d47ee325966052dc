import { InputError } from "../../base/errors.ts";

/** One row of a table. */
export interface Row {
  readonly values: Record<string, unknown>;
  /** Where the row is in its file, for messages: "line 3" or "row 3". */
  readonly place: string;
}

/** An error lists at most this many of a table's columns. */
const MAX_LISTED_COLUMNS = 12;

/** Gives the `names` that equal `column` or, if none does, those that differ only in case or surrounding space. */
function matchingNames(column: string, names: readonly string[]): string[] {
  const normalize = (name: string): string => name.trim().toLowerCase().normalize();
  const exact = names.filter((name) => name === column);
  return exact.length > 0 ? exact : names.filter((name) => normalize(name) === normalize(column));
}

/** Gives the one name that matches `column`. An error names `source`, and lists its columns if none matches. */
function findColumn(column: string, names: readonly string[], source: string): string {
  const matches = matchingNames(column, names);
  if (matches.length === 1) return matches[0];
  if (matches.length > 1) {
    throw new InputError(`${source} has ${matches.length} columns "${column}". Rename all but one.`);
  }
  const listed = names.slice(0, MAX_LISTED_COLUMNS).map((name) => JSON.stringify(name.slice(0, 40))).join(", ");
  const more = names.length > MAX_LISTED_COLUMNS ? " and more" : "";
  throw new MissingColumnError(`${source} has no column "${column}"; it has ${listed || "none"}${more}.`);
}

/** Gives the value in a row's `column`, however the file capitalizes that name, or undefined if there is none. */
export function valueIn(values: Readonly<Record<string, unknown>>, column: string, source: string): unknown {
  const names = Object.keys(values);
  return matchingNames(column, names).length === 0 ? undefined : values[findColumn(column, names, source)];
}

/** Whether each of `columns` matches one of `names`. */
export function hasColumns(names: readonly string[], columns: readonly string[]): boolean {
  return columns.every((column) => matchingNames(column, names).length > 0);
}

/** The columns to read from a table. */
export interface ColumnRequest {
  /** Alternative sets of columns, the most likely first. The table must have all columns of at least one set. */
  readonly layouts: readonly (readonly string[])[];
  /** Further columns that are read if the table has them. */
  readonly optional: readonly string[];
  /** Whether values are meant for a chat template: numbers may be `ExactNumber`s, and objects lose Parquet's padding. */
  readonly forTemplate?: boolean;
}

/** Gives the `names` that the request asks for. If they fit no layout, it throws for a column of the first layout. */
export function selectColumns(names: readonly string[], request: ColumnRequest, source: string): string[] {
  const fittingLayouts = request.layouts.filter((columns) => hasColumns(names, columns));
  const required = fittingLayouts.length > 0 ? fittingLayouts.flat() : request.layouts[0];
  const requiredNames = required.map((column) => findColumn(column, names, source));
  const optionalNames = request.optional.flatMap((column) => matchingNames(column, names));
  return [...new Set([...requiredNames, ...optionalNames])];
}

/** A table lacks a column. The caller catches this to add which flag chooses another column. */
export class MissingColumnError extends InputError {}
