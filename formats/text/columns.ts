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

/** A table lacks a column. The caller knows the flag that names another. */
export class MissingColumnError extends InputError {}
