/** Content hashes of files outside the store, remembered so that a large model is read for its hash only once. */
import { basename, join } from "node:path";
import { InputError, messageOf } from "../base/errors.ts";
import type { Reporter } from "../base/reporter.ts";
import { childrenOf, remove } from "./disk.ts";
import { digestOf, sha256, THREAD_BYTES } from "./hashing.ts";
import { readRecord, writeRecord } from "./records.ts";

const FOLDER = "hashes";

/** The stored hash of one file, which is valid for as long as the file has the same stamp. */
interface StoredHash {
  readonly path: string;
  readonly stamp: string;
  readonly sha256: string;
}

/** Gives a string that changes whenever the file does. The ctime reveals an edit that restored the mtime. */
function stampOf({ size, mtime, ctime }: Deno.FileInfo): string {
  return `${size} ${mtime?.getTime()} ${ctime?.getTime()}`;
}

/** Whether the file system's clock has ticked since the file's last change, so that a new change alters the stamp. */
function hasSettled(info: Deno.FileInfo): boolean {
  const changed = (info.ctime ?? info.mtime)?.getTime() ?? Infinity;
  // A time in whole seconds suggests a file system with a coarse clock. FAT's ticks every two seconds.
  const tickMs = changed % 1000 === 0 ? 2000 : 20;
  return Date.now() - changed > tickMs;
}

/** Gives the SHA-256 of a file. It is read only if the store at `root` has no hash of the file in its present state. */
export async function hashInput(root: string, path: string, reporter: Reporter): Promise<string> {
  try {
    const realPath = await Deno.realPath(path);
    const info = await Deno.stat(realPath);
    if (!info.isFile) throw new Error("it is not a regular file");
    const stamp = stampOf(info);
    const recordPath = join(root, FOLDER, `${sha256(realPath)}.json`);
    const stored = await readRecord<StoredHash>(recordPath);
    if (typeof stored === "object" && stored.stamp === stamp) return stored.sha256;

    const settled = hasSettled(info);
    using progress = info.size < THREAD_BYTES
      ? undefined
      : reporter.progress(`hash ${basename(path)}`, info.size, { unit: "bytes" });
    const digest = await digestOf(realPath, (bytes) => progress?.advance(bytes));
    if (stampOf(await Deno.stat(realPath)) !== stamp) throw new Error("it is still being written");
    if (settled) {
      try {
        await Deno.mkdir(join(root, FOLDER), { recursive: true });
        await writeRecord(recordPath, { path: realPath, stamp, sha256: digest.sha256 } satisfies StoredHash);
      } catch {
        // A full or read-only store only means hashing again next time.
      }
    }
    return digest.sha256;
  } catch (error) {
    if (error instanceof Deno.errors.NotFound) throw new InputError(`${path} does not exist.`);
    throw new InputError(`Cannot read ${path}: ${messageOf(error)}.`, { cause: error });
  }
}

/** Forgets the hashes of files that have changed or gone, or all hashes. */
export async function forgetHashes(root: string, all: boolean): Promise<void> {
  for (const { name } of await childrenOf(join(root, FOLDER))) {
    const path = join(root, FOLDER, name);
    const keep = !all && name.endsWith(".json") && await isCurrent(path);
    if (!keep) await remove(path);
  }
}

/** Whether a stored hash is intact, and its file is unchanged. */
async function isCurrent(recordPath: string): Promise<boolean> {
  const stored = await readRecord<StoredHash>(recordPath);
  if (typeof stored !== "object") return false;
  const info = await Deno.stat(stored.path).catch(() => undefined);
  return info !== undefined && stampOf(info) === stored.stamp;
}
