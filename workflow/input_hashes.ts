/** Content hashes of files outside the store, remembered so that a large model is read for its hash only once. */
import { basename, join } from "node:path";
import { InputError, messageOf } from "../base/errors.ts";
import type { Reporter } from "../base/reporter.ts";
import { childrenOf, remove } from "./disk.ts";
import { digestOf, sha256, THREAD_BYTES } from "./hashing.ts";
import { readRecord, writeRecord } from "./records.ts";

const FOLDER = "hashes";

interface Memo {
  readonly path: string;
  readonly stamp: string;
  readonly sha256: string;
}

/** Changes whenever the file does. The change time catches an edit that put the modification time back. */
function stampOf({ size, mtime, ctime }: Deno.FileInfo): string {
  return `${size} ${mtime?.getTime()} ${ctime?.getTime()}`;
}

/** Whether the file system's clock has moved on since the last change, so that another would alter the stamp. */
function hasSettled(info: Deno.FileInfo): boolean {
  const changed = (info.ctime ?? info.mtime)?.getTime() ?? Infinity;
  return Date.now() - changed > (changed % 1000 === 0 ? 2000 : 20);
}

/** The SHA-256 of the file `path`, read again only if the store at `root` has not seen the file as it is now. */
export async function hashInput(root: string, path: string, reporter: Reporter): Promise<string> {
  try {
    const realPath = await Deno.realPath(path);
    const info = await Deno.stat(realPath);
    if (!info.isFile) throw new Error("it is not a regular file");
    const stamp = stampOf(info);
    const memoPath = join(root, FOLDER, `${sha256(realPath)}.json`);
    const memo = await readRecord<Memo>(memoPath);
    if (typeof memo === "object" && memo.stamp === stamp) return memo.sha256;

    const settled = hasSettled(info);
    using progress = info.size < THREAD_BYTES
      ? undefined
      : reporter.progress(`hash ${basename(path)}`, info.size, { unit: "bytes" });
    const digest = await digestOf(realPath, (bytes) => progress?.advance(bytes));
    if (stampOf(await Deno.stat(realPath)) !== stamp) throw new Error("it is still being written");
    if (settled) {
      // A full or read-only store only means hashing again next time.
      await Deno.mkdir(join(root, FOLDER), { recursive: true })
        .then(() => writeRecord(memoPath, { path: realPath, stamp, sha256: digest.sha256 } satisfies Memo))
        .catch(() => {});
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
    const memo = all || !name.endsWith(".json") ? undefined : await readRecord<Memo>(path);
    const isCurrent = typeof memo === "object" && memo.stamp === await Deno.stat(memo.path).then(stampOf, () => "");
    if (!isCurrent) await remove(path);
  }
}
