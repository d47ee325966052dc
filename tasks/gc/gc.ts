import { silent } from "../../base/reporter.ts";
import { cutoffOf } from "../../workflow/garbage.ts";
import { DEFAULTS } from "../options/schema.ts";
import { type GcOptions, type GcResult, isStore, Store } from "../../workflow/store.ts";

/** Frees space in a store. What a live run uses stays, and a store that does not exist is not created. */
export async function gc(
  { store: path = DEFAULTS.store, ...options }: GcOptions & { store?: string } = {},
): Promise<GcResult> {
  cutoffOf(options); // This throws for a wrong age, even if there is no store.
  if (!await isStore(path)) return { removed: [], freedBytes: 0, inUse: 0 };
  await using store = await Store.open(path, silent);
  return await store.gc(options);
}
