/** The record with `change` applied to each value. */
export function mapValues<Key extends string, From, To>(
  record: Partial<Record<Key, From>>,
  change: (value: From, key: Key) => To,
): Record<Key, To> {
  const entries = Object.entries(record) as [Key, From | undefined][];
  return Object.fromEntries(
    entries.flatMap(([key, value]) => (value === undefined ? [] : [[key, change(value, key)]])),
  ) as Record<Key, To>;
}

/** The record with `prefix` put before each key. */
export function withPrefix<Value>(prefix: string, record: Partial<Record<string, Value>>): Record<string, Value> {
  return Object.fromEntries(
    Object.entries(record).flatMap(([key, value]) => (value === undefined ? [] : [[prefix + key, value]])),
  );
}

/** The entries whose keys start with `prefix`, without it. */
export function underPrefix<Value>(prefix: string, record: Record<string, Value>): Record<string, Value> {
  const entries = Object.entries(record).filter(([key]) => key.startsWith(prefix));
  return Object.fromEntries(entries.map(([key, value]) => [key.slice(prefix.length), value]));
}
