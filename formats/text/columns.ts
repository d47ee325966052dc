import { InputError } from "../../base/errors.ts";

/** One row of a table, and where to find it: "line 3" or "row 3". */
export interface Row {
  readonly values: Record<string, unknown>;
  readonly place: string;
}

/** The names that spell `column`: exactly or, failing that, apart from case and the space around them. */
export function spellingsOf(column: string, names: readonly string[]): string[] {
  const fold = (name: string): string => name.trim().toLowerCase().normalize();
  const exact = names.filter((name) => name === column);
  return exact.length > 0 ? exact : names.filter((name) => fold(name) === fold(column));
}

/** The one name that spells `column`. An error names `source` and lists what it has. */
export function findColumn(column: string, names: readonly string[], source: string): string {
  const found = spellingsOf(column, names);
  if (found.length === 1) return found[0];
  if (found.length > 1) throw new InputError(`${source} has ${found.length} columns "${column}". Rename all but one.`);
  const listed = names.slice(0, 12).map((name) => JSON.stringify(name.slice(0, 40))).join(", ");
  throw new MissingColumnError(
    `${source} has no column "${column}"; it has ${listed || "none"}${names.length > 12 ? " and more" : ""}.`,
  );
}

/** The value in a row's `column`, however that is spelt; undefined if the row has none. */
export function valueIn(values: Readonly<Record<string, unknown>>, column: string, source: string): unknown {
  const names = Object.keys(values);
  return spellingsOf(column, names).length === 0 ? undefined : values[findColumn(column, names, source)];
}

/** Whether `names` spell all of `columns`. */
export function hasColumns(names: readonly string[], columns: readonly string[]): boolean {
  return columns.every((column) => spellingsOf(column, names).length > 0);
}

/** What is read of a table: it must have all the columns of one of `layouts`, and may have `others`. */
export interface Wanted {
  /** The likeliest comes first. */
  readonly layouts: readonly (readonly string[])[];
  readonly others: readonly string[];
}

/** Those of `names` that are wanted. Throws for a column of the first layout if they fit none. */
export function wantedAmong(names: readonly string[], { layouts, others }: Wanted, source: string): string[] {
  const fitting = layouts.filter((columns) => hasColumns(names, columns));
  const needed = (fitting.length > 0 ? fitting.flat() : layouts[0]).map((column) => findColumn(column, names, source));
  return [...new Set([...needed, ...others.flatMap((column) => spellingsOf(column, names))])];
}

/** A table lacks a column. The caller knows the flag that names another. */
export class MissingColumnError extends InputError {}
