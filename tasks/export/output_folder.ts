/** The folder that an export goes to. It gets all of the files or none, and nothing of the user's is ever replaced. */
import { basename, dirname, isAbsolute, join, relative, resolve, sep } from "node:path";
import { z } from "zod";
import { InputError, messageOf } from "../../base/errors.ts";
import { readJson } from "../../formats/json.ts";
import { quote } from "../../models/config.ts";
import { childrenOf, ifPresent, remove, syncFile, syncFolder } from "../../workflow/disk.ts";
import { digestOf, type Digests, type FileDigest } from "../../workflow/hashing.ts";
import { tryLock } from "../../workflow/locks.ts";

/** The file that lists an export's other files under `files`, with their digests. */
export const MANIFEST = "thinquant.json";

/** The suffix of the temporary folder in which an export is written until it is complete. */
const PARTIAL = ".thinquant-partial";
const LOCK = "lock";
const LISTING = z.object({ files: z.record(z.string(), z.object({ sha256: z.string(), bytes: z.number() })) });

/** The relative paths of all files, links and empty folders under a folder, with `/` as the separator. */
async function leavesOf(folder: string, prefix = ""): Promise<string[]> {
  const leaves: string[] = [];
  for (const { name, isDirectory } of await childrenOf(folder)) {
    const inner = isDirectory ? await leavesOf(join(folder, name), `${prefix}${name}/`) : [];
    leaves.push(...(inner.length > 0 ? inner : [prefix + name]));
  }
  return leaves;
}

/** The digest of each file under a folder. */
export async function digestsOf(folder: string): Promise<Digests> {
  const digests: Record<string, FileDigest> = {};
  for (const name of await leavesOf(folder)) digests[name] = await digestOf(join(folder, name));
  return digests;
}

/**
 * Refuses `out` unless it is absent, empty, or an earlier export with nothing added or changed. It must not hold any of
 * `inputs`, the paths that the run reads or writes.
 */
export async function checkOutput(out: string, inputs: readonly string[] = []): Promise<void> {
  const refusal = (cause: string): InputError => new InputError(`--out ${out} ${cause}. Give a new or empty folder.`);
  const realPath = (path: string): Promise<string> => Deno.realPath(path).catch(() => resolve(path));
  for (const input of inputs) {
    const fromOut = relative(await realPath(out), await realPath(input));
    const isInside = !isAbsolute(fromOut) && fromOut.split(sep)[0] !== "..";
    if (isInside) throw refusal(`would hold ${input}, which the run uses`);
  }
  let cause: string | undefined;
  try {
    cause = await whyNotReplaceable(out);
  } catch (error) {
    if (error instanceof InputError) throw error;
    cause = `cannot be read: ${messageOf(error)}`;
  }
  if (cause) throw refusal(cause);
}

/** Says what of the user's an export to `out` would destroy, or gives undefined if there is nothing. */
async function whyNotReplaceable(out: string): Promise<string | undefined> {
  if (!await ifPresent(Deno.lstat(out))) return undefined;
  const info = await ifPresent(Deno.stat(out));
  if (!info?.isDirectory) return "is not a folder";

  const manifest = await readJson(join(out, MANIFEST)).catch(() => null);
  const digests = LISTING.safeParse(manifest).data?.files;
  const exportedPaths = digests ? [MANIFEST, ...Object.keys(digests)] : [];
  // The top level is checked first, so that a large folder of the user's is refused without walking it.
  for (const { name } of await childrenOf(out)) {
    const isExported = exportedPaths.some((path) => `${path}/`.startsWith(`${name}/`));
    if (!isExported && name !== PARTIAL) return `holds ${quote(name)}, which no export wrote`;
  }
  for (const name of await leavesOf(out)) {
    if (name === MANIFEST || name.startsWith(PARTIAL)) continue;
    if (!Object.hasOwn(digests!, name)) return `holds ${quote(name)}, which no export wrote`;
    const path = join(out, name);
    const { isFile } = await Deno.lstat(path);
    if (!isFile || (await digestOf(path)).sha256 !== digests![name].sha256) {
      return `holds ${quote(name)}, which has changed since it was exported`;
    }
  }
  return undefined;
}

/** An export that is being written. Disposing it removes whatever `publish` has not moved into place. */
export class OutputFolder implements AsyncDisposable {
  /** The empty folder to write in. */
  readonly path: string;

  private constructor(private out: string, private partial: string, private lock: Disposable) {
    this.path = join(partial, "files");
  }

  /**
   * Creates and locks the temporary folder. It lies beside the destination, or inside it if that exists, because an
   * existing folder may be a mount point or the user's working directory and so cannot be replaced.
   */
  static async open(destination: string): Promise<OutputFolder> {
    const out = resolve(destination);
    const exists = await ifPresent(Deno.stat(out));
    const partial = exists ? join(out, PARTIAL) : join(dirname(out), `.${basename(out)}${PARTIAL}`);
    let lock: Disposable | false | undefined;
    // An export that is just ending may remove the folder before the lock is taken. In that case, try again.
    while (lock === undefined) {
      try {
        await Deno.mkdir(partial, { recursive: true });
      } catch (error) {
        throw new InputError(`Cannot write --out ${destination}: ${messageOf(error)}`);
      }
      lock = await ifPresent(tryLock(join(partial, LOCK), "exclusive").then((taken) => taken ?? false));
    }
    if (!lock) throw new InputError(`Another export is writing to ${destination}. Wait for it, or give another --out.`);
    const folder = new OutputFolder(out, partial, lock);
    // An export that was killed may have left files.
    await remove(folder.path);
    await Deno.mkdir(folder.path);
    return folder;
  }

  /** Moves the files into place, over an earlier export if there is one. */
  async publish(): Promise<void> {
    const { out, path } = this;
    for (const name of await leavesOf(path)) await syncFile(join(path, name));
    await checkOutput(out);
    if (!await ifPresent(Deno.stat(out))) {
      await Deno.rename(path, out);
      return await syncFolder(dirname(out));
    }
    // The old files leave first, then the manifest is replaced, and then the new files arrive. So the folder never
    // holds files of both exports, and the manifest lists whatever an interruption leaves. The old files are only moved
    // aside here, because NFS cannot remove a folder in which a server still has a file open.
    const old = await Deno.makeTempDir({ dir: this.partial });
    for (const { name } of await childrenOf(out)) {
      if (name !== MANIFEST && name !== PARTIAL) await Deno.rename(join(out, name), join(old, name));
    }
    await Deno.rename(join(path, MANIFEST), join(out, MANIFEST));
    for (const { name } of await childrenOf(path)) await Deno.rename(join(path, name), join(out, name));
    await syncFolder(out);
  }

  /** A temporary file that cannot be removed does not fail the export. The next export tries again. */
  async [Symbol.asyncDispose](): Promise<void> {
    const ignoreFailure = (removal: Promise<void>): Promise<void> => removal.catch(() => {});
    {
      using _lock = this.lock;
      const names = (await childrenOf(this.partial)).map(({ name }) => name).filter((name) => name !== LOCK);
      for (const name of [...names, LOCK]) await ignoreFailure(remove(join(this.partial, name)));
    }
    // NFS keeps a removed file under another name until it is closed, so the folder is only empty once the lock is
    // released.
    await ignoreFailure(Deno.remove(this.partial));
  }
}
