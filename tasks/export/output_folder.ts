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

/** Ends the name of the folder in which an export is written. */
const PARTIAL = ".thinquant-partial";
const LOCK = "lock";
const LISTING = z.object({ files: z.record(z.string(), z.object({ sha256: z.string(), bytes: z.number() })) });

/** The paths, with `/`, of all that is under a folder and is not a folder with something in it. */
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
  const real = (path: string): Promise<string> => Deno.realPath(path).catch(() => resolve(path));
  for (const input of inputs) {
    const way = relative(await real(out), await real(input));
    if (!isAbsolute(way) && way.split(sep)[0] !== "..") throw refusal(`would hold ${input}, which the run uses`);
  }
  try {
    if (!await ifPresent(Deno.lstat(out))) return;
    if (!(await ifPresent(Deno.stat(out)))?.isDirectory) throw refusal("is not a folder");
    const { files } = LISTING.safeParse(await readJson(join(out, MANIFEST)).catch(() => null)).data ?? {};
    const ours = (name: string): boolean =>
      name === PARTIAL ||
      (files !== undefined && [MANIFEST, ...Object.keys(files)].some((file) => `${file}/`.startsWith(`${name}/`)));
    const foreign = (await childrenOf(out)).find(({ name }) => !ours(name));
    if (foreign) throw refusal(`holds ${quote(foreign.name)}, which no export wrote`);
    for (const name of (await leavesOf(out)).filter((name) => name !== MANIFEST && !name.startsWith(PARTIAL))) {
      if (!Object.hasOwn(files!, name)) throw refusal(`holds ${quote(name)}, which no export wrote`);
      const path = join(out, name);
      if (!(await Deno.lstat(path)).isFile || (await digestOf(path)).sha256 !== files![name].sha256) {
        throw refusal(`holds ${quote(name)}, which has changed since it was exported`);
      }
    }
  } catch (error) {
    throw error instanceof InputError ? error : refusal(`cannot be read: ${messageOf(error)}`);
  }
}

/** An export that is being written. Disposing it removes whatever `publish` has not moved into place. */
export class OutputFolder implements AsyncDisposable {
  /** The empty folder to write in. */
  readonly path: string;

  private constructor(private out: string, private partial: string, private lock: Disposable) {
    this.path = join(partial, "files");
  }

  /** Makes room beside `out`, or inside it if it exists: it may be a mount, or the user's working folder. */
  static async open(given: string): Promise<OutputFolder> {
    const out = resolve(given);
    const exists = await ifPresent(Deno.stat(out));
    const partial = exists ? join(out, PARTIAL) : join(dirname(out), `.${basename(out)}${PARTIAL}`);
    let lock: Disposable | false | undefined;
    // An export that is just ending may take the folder away again.
    while (lock === undefined) {
      try {
        await Deno.mkdir(partial, { recursive: true });
      } catch (error) {
        throw new InputError(`Cannot write --out ${given}: ${messageOf(error)}`);
      }
      lock = await ifPresent(tryLock(join(partial, LOCK), "exclusive").then((taken) => taken ?? false));
    }
    if (!lock) throw new InputError(`Another export is writing to ${given}. Wait for it, or give another --out.`);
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
    // The old files go, then the manifest changes, then the new ones come: the two exports never mix, and whatever an
    // interruption leaves is listed.
    // They are only moved aside here, since NFS cannot remove a folder in which a server still has a file open.
    const old = await Deno.makeTempDir({ dir: this.partial });
    for (const { name } of await childrenOf(out)) {
      if (name !== MANIFEST && name !== PARTIAL) await Deno.rename(join(out, name), join(old, name));
    }
    await Deno.rename(join(path, MANIFEST), join(out, MANIFEST));
    for (const { name } of await childrenOf(path)) await Deno.rename(join(path, name), join(out, name));
    await syncFolder(out);
  }

  /** What cannot be removed is no failure of the export, and the next one tries again. */
  async [Symbol.asyncDispose](): Promise<void> {
    const tidy = (removal: Promise<void>): Promise<void> => removal.catch(() => {});
    {
      using _lock = this.lock;
      const names = (await childrenOf(this.partial)).map(({ name }) => name).filter((name) => name !== LOCK);
      for (const name of [...names, LOCK]) await tidy(remove(join(this.partial, name)));
    }
    // NFS keeps a removed file under another name until it is closed, so the folder is empty only now.
    await tidy(Deno.remove(this.partial));
  }
}
