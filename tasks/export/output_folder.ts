/** The folder that an export goes to. A model's files are written aside, and moved into it when all are complete. */
import { basename, dirname, isAbsolute, join, relative, resolve, sep } from "node:path";
import { InputError, messageOf } from "../../base/errors.ts";
import { quote } from "../../models/config.ts";
import { childrenOf, ifPresent, remove, removeEmptyFolder, syncFile, syncFolder } from "../../workflow/disk.ts";
import { digestOf, type Digests, type FileDigest } from "../../workflow/hashing.ts";
import { tryLock } from "../../workflow/locks.ts";
import { isLitter } from "./file_names.ts";
import { MANIFEST, type Manifest, readManifest } from "./manifest.ts";

/** The suffix of the temporary folder in which an export is written until it is complete. */
const PARTIAL = ".thinquant-partial";
const LOCK = "lock";

/** Lists a folder, without what other programs have added and without an export that is being written. */
async function entriesOf(folder: string): Promise<Deno.DirEntry[]> {
  return (await childrenOf(folder)).filter(({ name }) => !isLitter(name) && !name.endsWith(PARTIAL));
}

/** The relative paths of all files and links under a folder, with `/` as the separator. */
export async function filesUnder(folder: string, prefix = ""): Promise<string[]> {
  const files: string[] = [];
  for (const { name, isDirectory } of await entriesOf(folder)) {
    files.push(...isDirectory ? await filesUnder(join(folder, name), `${prefix}${name}/`) : [prefix + name]);
  }
  return files;
}

/** The digest of each file under a folder. */
export async function digestsOf(folder: string): Promise<Digests> {
  const digests: Record<string, FileDigest> = {};
  for (const name of await filesUnder(folder)) digests[name] = await digestOf(join(folder, name));
  return digests;
}

/** The error for a folder that cannot take an export. `cause` continues the sentence that begins with its name. */
export function outputRefusal(out: string, cause: string, fix = "Give a new or empty folder"): InputError {
  return new InputError(`--out ${out} ${cause}. ${fix}.`);
}

/**
 * Refuses `out` unless it is absent, empty or an earlier export, and gives the manifest of that. It must not hold any
 * of `inputs`, the paths that the run reads or writes.
 */
export async function checkOutput(out: string, inputs: readonly string[] = []): Promise<Manifest | undefined> {
  const realPath = (path: string): Promise<string> => Deno.realPath(path).catch(() => resolve(path));
  for (const input of inputs) {
    const fromOut = relative(await realPath(out), await realPath(input));
    const isInside = !isAbsolute(fromOut) && fromOut.split(sep)[0] !== "..";
    if (isInside) throw outputRefusal(out, `would hold ${input}, which the run uses`);
  }
  try {
    if (!await ifPresent(Deno.lstat(out))) return undefined;
    if (!(await ifPresent(Deno.stat(out)))?.isDirectory) throw outputRefusal(out, "is not a folder");
    const manifest = await readManifest(out);
    const [stranger] = manifest ? [] : await entriesOf(out);
    if (stranger) throw outputRefusal(out, `holds ${quote(stranger.name)}, which no export wrote`);
    return manifest;
  } catch (error) {
    if (error instanceof InputError) throw error;
    throw outputRefusal(out, `cannot be read: ${messageOf(error)}`);
  }
}

/** What happens to the files that a folder has when new ones arrive. */
export interface Departures {
  /** The files to remove, among them all that a new file replaces. */
  readonly removed: readonly string[];
  /** The new name of each file that moves within the folder. */
  readonly moved: ReadonlyMap<string, string>;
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

  /** Moves all that has been written so far into a sub-folder of `path`. */
  async nestIn(subfolder: string): Promise<void> {
    const aside = join(this.partial, "nested");
    await remove(aside);
    await Deno.rename(this.path, aside);
    await move(aside, join(this.path, subfolder));
  }

  /** Moves the new files into place. They must include a manifest. */
  async publish({ removed, moved }: Departures): Promise<void> {
    const { out, path } = this;
    const arriving = await filesUnder(path);
    for (const name of arriving) await syncFile(join(path, name));
    if (!await ifPresent(Deno.stat(out))) {
      await Deno.rename(path, out);
      return await syncFolder(dirname(out));
    }
    // The old files leave first, then the manifest is replaced, and then the new files arrive. So the folder never
    // holds parts of two versions of a model, and the manifest lists whatever an interruption leaves. The old files are
    // only moved aside here, because NFS cannot remove a folder in which a server still has a file open.
    const old = await Deno.makeTempDir({ dir: this.partial });
    for (const name of removed) await move(join(out, name), join(old, name));
    for (const [name, newName] of moved) await move(join(out, name), join(out, newName));
    for (const name of new Set([MANIFEST, ...arriving])) await move(join(path, name), join(out, name));
    for (const name of [...removed, ...moved.keys()]) {
      for (let folder = dirname(name); folder !== "."; folder = dirname(folder)) {
        await removeEmptyFolder(join(out, folder));
      }
    }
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

async function move(from: string, to: string): Promise<void> {
  await Deno.mkdir(dirname(to), { recursive: true });
  await Deno.rename(from, to);
}
