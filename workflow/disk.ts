import { statfs } from "node:fs/promises";
import { dirname, join, resolve } from "node:path";
import { messageOf } from "../base/errors.ts";

/** The name that NFS gives a file that was deleted while open. It cannot be removed, and goes when it is closed. */
const STILL_OPEN = /^\.nfs[.0-9a-fA-F]+$/;

/** Whether an error says that its file is not there. NFS says "stale" of one that another machine has deleted. */
export function isGone(error: unknown): boolean {
  return error instanceof Deno.errors.NotFound || (error as { code?: string }).code === "ENOENT" ||
    /^(ESTALE|stale (NFS )?file handle)/i.test(messageOf(error));
}

/** Gives the result of a file operation, or undefined if its file is not there. */
export async function ifPresent<T>(operation: Promise<T>): Promise<T | undefined> {
  try {
    return await operation;
  } catch (error) {
    if (isGone(error)) return undefined;
    throw error;
  }
}

/** The bytes that can still be written at `path`, which need not exist yet. Needs `--allow-sys=statfs`. */
export async function freeDiskBytes(path: string): Promise<number> {
  const absolute = resolve(path);
  const parent = dirname(absolute);
  const isRoot = absolute === parent;
  const volume = isRoot ? await statfs(absolute) : await ifPresent(statfs(absolute));
  return volume === undefined ? freeDiskBytes(parent) : volume.bavail * volume.bsize;
}

/** Whether an error, or one of its causes, says that the disk or the user's quota is full. */
export function isDiskFull(error: unknown): boolean {
  if (!(error instanceof Error)) return false;
  const text = `${(error as { code?: string }).code} ${error.message}`;
  return /ENOSPC|EDQUOT|no space left|quota exceeded|not enough space/i.test(text) || isDiskFull(error.cause);
}

/** Lists a folder's entries, sorted by name. A missing folder has none. */
export async function childrenOf(folder: string): Promise<Deno.DirEntry[]> {
  const children = await ifPresent(Array.fromAsync(Deno.readDir(folder))) ?? [];
  return children.filter(({ name }) => !STILL_OPEN.test(name)).sort((a, b) => (a.name < b.name ? -1 : 1));
}

/** The bytes of a file, or of all files under a folder. Links are not followed. */
export async function bytesUnder(path: string): Promise<number> {
  const info = await ifPresent(Deno.lstat(path));
  if (!info?.isDirectory) return info?.size ?? 0;
  let bytes = 0;
  for (const { name } of await childrenOf(path)) bytes += await bytesUnder(join(path, name));
  return bytes;
}

/** Removes a file or a folder, if it is there. On NFS, a folder stays for as long as one of its files is open. */
export async function remove(path: string): Promise<void> {
  try {
    await ifPresent(Deno.remove(path, { recursive: true }));
  } catch (error) {
    if (!/^(directory not empty|(device or )?resource busy)/i.test(messageOf(error))) throw error;
    if (!(await ifPresent(Deno.lstat(path)))?.isDirectory) throw error;
    await removeAllBut(path, []);
    await removeEmptyFolder(path);
  }
}

/** Removes a folder, unless something is in it or has just been put there. */
export async function removeEmptyFolder(path: string): Promise<void> {
  await Deno.remove(path).catch(() => {});
}

/** Removes everything in `folder` but the names in `kept`. */
export async function removeAllBut(folder: string, kept: readonly string[]): Promise<void> {
  for (const { name } of await childrenOf(folder)) if (!kept.includes(name)) await remove(join(folder, name));
}

/** Makes NFS look at a folder again by opening it. NFS otherwise remembers a missing name for up to a minute. */
export async function refreshFolder(path: string): Promise<void> {
  // Failures are ignored: Windows cannot open a folder, and a missing folder needs no refresh.
  using _folder = await Deno.open(path).catch(() => undefined);
}

/** Waits until a file's contents are on the disk. */
export async function syncFile(path: string): Promise<void> {
  using file = await Deno.open(path, { write: true });
  await file.syncData();
}

/** Waits until a folder's names are on the disk, where the system can do that. */
export async function syncFolder(path: string): Promise<void> {
  try {
    using folder = await Deno.open(path);
    await folder.sync();
  } catch {
    // Windows and some network file systems cannot. The cost is a recomputation after a power cut, never a wrong hit.
  }
}
