import { setTimeout as sleep } from "node:timers/promises";
import { messageOf, RunError } from "../base/errors.ts";
import { ifPresent, isGone } from "./disk.ts";

/** A lock has either any number of shared holders or one exclusive holder. */
export type LockMode = "shared" | "exclusive";

/** Opens or creates a lock file. Sharing one that exists needs no write access. */
async function openLockFile(path: string, mode: LockMode): Promise<Deno.FsFile> {
  const existing = mode === "shared" ? await ifPresent(Deno.open(path)) : undefined;
  return existing ?? await Deno.open(path, { read: true, write: true, create: true });
}

/**
 * Takes the operating system's lock on the file `path`, or returns undefined if it is held. The lock ends when it is
 * disposed or the process dies. An exclusive holder may delete the file, but on NFS its folder can go only
 * after the lock has ended.
 */
export async function tryLock(path: string, mode: LockMode): Promise<Disposable | undefined> {
  while (true) {
    using attempt = new DisposableStack();
    const file = attempt.use(await openLockFile(path, mode));
    try {
      if (!await file.tryLock(mode === "exclusive")) return undefined;
    } catch (error) {
      if (isGone(error)) continue;
      throw new RunError(`Cannot lock ${path}: ${messageOf(error)}. Put the store on a file system with file locks.`);
    }
    // The last holder may have deleted the file after we opened it; a lock on that file would exclude nobody.
    const fileAtPath = await ifPresent(Deno.stat(path));
    const lockedFile = await ifPresent(file.stat());
    if (fileAtPath && fileAtPath.ino === lockedFile?.ino) return attempt.move();
  }
}

/** Repeats `attempt` until it gives a lock, and calls `onWait` once if the first try does not. */
export async function waitForLock<Lock>(attempt: () => Promise<Lock | undefined>, onWait?: () => void): Promise<Lock> {
  for (let round = 0;; round++) {
    const lock = await attempt();
    if (lock !== undefined) return lock;
    if (round === 0) onWait?.();
    await sleep(Math.min(10 * (round + 1), 250));
  }
}
