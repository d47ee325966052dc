import { InputError } from "../base/errors.ts";
import { bytesUnder, remove } from "./disk.ts";
import { Entry, type Manifest } from "./entry.ts";
import { findDamage } from "./hashing.ts";
import { forgetHashes } from "./input_hashes.ts";

/** By default an artifact is removed after this many days without use. */
export const DEFAULT_UNUSED_DAYS = 30;

const DAY_MS = 24 * 60 * 60 * 1000;

/** What to collect beside leftovers, damaged artifacts and unfinished work. */
export interface GcOptions {
  /** Removes every artifact, however recently used. */
  readonly all?: boolean;
  /** Removes artifacts that were not used for this many days. The default is 30. */
  readonly olderThanDays?: number;
  /** Reports what would be removed, and removes nothing. */
  readonly dryRun?: boolean;
}

/** What was removed under one key. A leftover is anything beside a result that stays, such as files it replaced. */
export interface Removal {
  readonly stage: string;
  readonly key: string;
  readonly reason: "unused" | "damaged" | "unfinished" | "leftover";
  readonly bytes: number;
}

/** What a collection did. */
export interface GcResult {
  readonly removed: Removal[];
  readonly freedBytes: number;
  /** How many keys were spared because a live run holds them. */
  readonly inUse: number;
}

/** Gives a time in milliseconds. Results that were last used by then are removed. Throws for an invalid age. */
export function cutoffOf({ all, olderThanDays = DEFAULT_UNUSED_DAYS }: GcOptions): number {
  if (typeof olderThanDays !== "number" || !(olderThanDays >= 0)) {
    throw new InputError(`The age for gc must be 0 days or more, not ${olderThanDays}.`);
  }
  return all ? Infinity : Date.now() - olderThanDays * DAY_MS;
}

/** Collects the store at `root`. Whatever a live run builds or has looked up stays. */
export async function collectGarbage(root: string, options: GcOptions): Promise<GcResult> {
  const { all = false, dryRun = false } = options;
  const cutoff = cutoffOf(options);
  const removed: Removal[] = [];
  let inUse = 0;
  for (const entry of await Entry.all(root)) {
    await using buildLock = await entry.tryBuildLock();
    if (buildLock === undefined) {
      inUse++;
      continue;
    }
    const manifest = await entry.manifest();
    const generation = typeof manifest === "object" ? manifest.generation : undefined;
    let reason = await removalReason(entry, manifest, cutoff);
    if (generation !== undefined && reason !== "leftover") {
      // The manifest is renamed while readers are locked out, so that none can get this result afterwards.
      using exclusiveLock = await entry.tryExclude(generation);
      if (exclusiveLock === undefined) {
        inUse++;
        reason = "leftover";
      } else if (!dryRun) {
        await Deno.rename(entry.manifestPath, `${entry.manifestPath}.old`);
      }
    }
    let bytes = 0;
    await entry.sweep({ result: reason === "leftover" ? generation : undefined }, async (path) => {
      bytes += await bytesUnder(path);
      if (!dryRun) await remove(path);
    });
    if (!dryRun) await entry.removeIfEmpty();
    if (bytes > 0) removed.push({ stage: entry.stage, key: entry.key, reason, bytes });
  }
  if (!dryRun) await forgetHashes(root, all);
  return { removed, freedBytes: removed.reduce((sum, { bytes }) => sum + bytes, 0), inUse };
}

/** Tells why an entry is to be removed. "leftover" means that its result stays, and only other files in it go. */
async function removalReason(
  entry: Entry,
  manifest: Manifest | "damaged" | undefined,
  cutoff: number,
): Promise<Removal["reason"]> {
  if (manifest === undefined) return "unfinished";
  if (manifest === "damaged") return "damaged";
  if (Number(await entry.lastUsed()) <= cutoff) return "unused";
  const damage = await findDamage(entry.folderOf(manifest.generation), manifest.files);
  return damage.size > 0 ? "damaged" : "leftover";
}
