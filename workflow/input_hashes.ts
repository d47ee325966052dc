/** Content hashes of files outside the store, remembered so that a large model is read for its hash only once. */
import { basename, join } from "node:path";
import { sumOf } from "../base/array.ts";
import { InputError, messageOf } from "../base/errors.ts";
import type { Reporter } from "../base/reporter.ts";
import { childrenOf, remove } from "./disk.ts";
import { forEachFile, Hasher, sha256, THREAD_BYTES } from "./hashing.ts";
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

/** A file to hash, as it was found before any was read. */
interface Input {
  readonly path: string;
  readonly realPath: string;
  readonly info: Deno.FileInfo;
  readonly isSettled: boolean;
  sha256?: string;
}

/**
 * Gives the SHA-256 of each file. A file is read only if the store at `root` has no hash of it in its present state.
 * If there is an `onScanned`, it gets the result of a `HalvesScan` of each file that is read.
 */
export async function hashInputs(
  root: string,
  paths: readonly string[],
  reporter: Reporter,
  onScanned?: (path: string, finiteFrom: number) => void,
): Promise<string[]> {
  const inputs = await Array.fromAsync(paths, (path) => explainingErrors(path, findInput(root, path)));
  const unhashed = inputs.filter(({ sha256 }) => sha256 === undefined);
  const isLong = unhashed.some(({ info }) => info.size >= THREAD_BYTES);
  const label = unhashed.length === 1 ? basename(unhashed[0].path) : `${unhashed.length} files`;
  const bytes = sumOf(unhashed, ({ info }) => info.size);
  using progress = isLong ? reporter.progress(`hash ${label}`, bytes, { unit: "bytes" }) : undefined;
  using hasher = new Hasher();
  const hash = async (input: Input): Promise<void> => {
    const request = { path: input.realPath, scanned: onScanned !== undefined };
    const { digest, finiteFrom } = await hasher.hash(request, (bytes) => progress?.advance(bytes));
    await remember(root, input, digest.sha256);
    input.sha256 = digest.sha256;
    onScanned?.(input.path, finiteFrom!);
  };
  await forEachFile(unhashed, (input) => explainingErrors(input.path, hash(input)));
  return inputs.map(({ sha256 }) => sha256!);
}

function recordPathOf(root: string, realPath: string): string {
  return join(root, FOLDER, `${sha256(realPath)}.json`);
}

/** Describes a file, with its hash if that is stored. */
async function findInput(root: string, path: string): Promise<Input> {
  const realPath = await Deno.realPath(path);
  const info = await Deno.stat(realPath);
  if (!info.isFile) throw new Error("it is not a regular file");
  const stored = await readRecord<StoredHash>(recordPathOf(root, realPath));
  const isKnown = typeof stored === "object" && stored.stamp === stampOf(info);
  return { path, realPath, info, isSettled: hasSettled(info), sha256: isKnown ? stored.sha256 : undefined };
}

/** Stores the hash of a file that has just been read. Throws if the file has changed meanwhile. */
async function remember(root: string, { realPath, info, isSettled }: Input, sha256: string): Promise<void> {
  const stamp = stampOf(info);
  if (stampOf(await Deno.stat(realPath)) !== stamp) throw new Error("it is still being written");
  if (!isSettled) return;
  try {
    await Deno.mkdir(join(root, FOLDER), { recursive: true });
    await writeRecord(recordPathOf(root, realPath), { path: realPath, stamp, sha256 } satisfies StoredHash);
  } catch {
    // A full or read-only store only means hashing again next time.
  }
}

/** Turns a failure of some work on a file into an error that names the file. */
function explainingErrors<Result>(path: string, work: Promise<Result>): Promise<Result> {
  return work.catch((error) => {
    if (error instanceof Deno.errors.NotFound) throw new InputError(`${path} does not exist.`);
    throw new InputError(`Cannot read ${path}: ${messageOf(error)}.`, { cause: error });
  });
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
