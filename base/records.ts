/** Whether `value` is a plain object, and not an array or an instance of a class. */
export function isRecord(value: unknown): value is Record<string, unknown> {
  if (typeof value !== "object" || value === null) return false;
  const prototype = Object.getPrototypeOf(value);
  return prototype === Object.prototype || prototype === null;
}

/** Gives a new record with `change` applied to each value. Undefined values are left out. */
export function mapValues<Key extends string, From, To>(
  record: Partial<Record<Key, From>>,
  change: (value: From, key: Key) => To,
): Record<Key, To> {
  const entries = Object.entries(record) as [Key, From | undefined][];
  const changed: [Key, To][] = [];
  for (const [key, value] of entries) {
    if (value !== undefined) changed.push([key, change(value, key)]);
  }
  return Object.fromEntries(changed) as Record<Key, To>;
}

/** Gives a new record with `prefix` put before each key. Undefined values are left out. */
export function withPrefix<Value>(prefix: string, record: Partial<Record<string, Value>>): Record<string, Value> {
  const entries = Object.entries(record).filter(([, value]) => value !== undefined);
  return Object.fromEntries(entries.map(([key, value]) => [prefix + key, value as Value]));
}

/** Gives the entries whose keys start with `prefix`, and takes the prefix off their keys. */
export function underPrefix<Value>(prefix: string, record: Record<string, Value>): Record<string, Value> {
  const entries = Object.entries(record).filter(([key]) => key.startsWith(prefix));
  return Object.fromEntries(entries.map(([key, value]) => [key.slice(prefix.length), value]));
}
