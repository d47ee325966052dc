/**
 * Translates a value to and from the JSON that a store holds of it. Stored names are part of keys and of hashed files,
 * so they can never change. A `StoredForm` spells them out, which leaves the names in the code free to change.
 */
import type { Json } from "./json.ts";

/** How values of one type are stored. */
export interface StoredForm<Value> {
  readonly store: (value: Value) => Json;
  readonly load: (stored: Json) => Value;
}

type Primitive = string | number | boolean | null | undefined;

/**
 * A field's stored name, with the form of its value unless that is a primitive or a list of primitives. A field that
 * is null or undefined needs no form.
 */
type Field<Value> = [Value] extends [Primitive | readonly Primitive[]]
  ? string | readonly [string, StoredForm<NonNullable<Value>>]
  : readonly [string, StoredForm<NonNullable<Value>>];

/** Every field must be listed, so that adding or renaming one without saying how it is stored does not compile. */
export type Fields<Value> = { readonly [Name in keyof Required<Value>]: Field<Value[Name]> };

/** The form of an object. A field that is undefined is left out. */
export function objectForm<Value extends object>(fields: Fields<Value>): StoredForm<Value> {
  const entries = Object.entries(fields as Record<string, string | readonly [string, StoredForm<unknown>]>);
  const translations = entries.map(([name, field]) =>
    typeof field === "string" ? { name, storedName: field } : { name, storedName: field[0], form: field[1] }
  );
  return {
    store(value): Json {
      const stored: Record<string, Json> = {};
      for (const [name, item] of Object.entries(value)) {
        if (item === undefined) continue;
        const translation = translations.find((each) => each.name === name);
        // To skip the field would give two different values the same key.
        if (!translation) throw new TypeError(`The field "${name}" has no stored name.`);
        stored[translation.storedName] = item !== null && translation.form ? translation.form.store(item) : item;
      }
      return stored;
    },
    load(stored): Value {
      const value: Record<string, unknown> = {};
      for (const { name, storedName, form } of translations) {
        const item = (stored as Record<string, Json | undefined>)[storedName];
        if (item !== undefined) value[name] = item !== null && form ? form.load(item) : item;
      }
      return value as Value;
    },
  };
}

/** The form of a list. */
export function listForm<Item>(itemForm: StoredForm<Item>): StoredForm<readonly Item[]> {
  return {
    store: (items) => items.map((item) => itemForm.store(item)),
    load: (stored) => (stored as readonly Json[]).map((item) => itemForm.load(item)),
  };
}

/** The form of one of a few words, given the stored spelling of each. */
export function wordForm<Word extends string>(spellings: Record<Word, string>): StoredForm<Word> {
  const words = Object.keys(spellings) as Word[];
  return {
    store: (word) => spellings[word],
    load: (stored) => words.find((word) => spellings[word] === stored)!,
  };
}
