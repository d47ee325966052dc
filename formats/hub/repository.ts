import { join, resolve } from "node:path";
import { InputError } from "../../base/errors.ts";
import type { Reporter } from "../../base/reporter.ts";
import { readFileStart } from "../file_io.ts";
import { staysInside } from "./address.ts";
import { filesBelow, type ListedFile, statOf } from "./folder.ts";
import { HubRepository } from "./hub_repository.ts";
import { type HubSettings, hubSettings } from "./settings.ts";

export { type ListedFile, statOf };

/** The files of a model or a data set, in a folder or on the hub. File names use `/` and stay inside it. */
export interface Repository {
  /** The reference as the user typed it. */
  readonly name: string;
  /** Gives the file's local path, after downloading it if need be, or undefined if there is no such file. */
  find(file: string): Promise<string | undefined>;
  /** Like {@link find} for files that belong together, such as shards. Their downloads share one progress display. */
  findAll(files: readonly string[]): Promise<(string | undefined)[]>;
  /** Gives at most the first `length` bytes of a file without downloading it, or undefined if it does not exist. */
  readStart(file: string, length: number): Promise<Uint8Array | undefined>;
  /** Whether the repository has the file. Downloads nothing. */
  exists(file: string): Promise<boolean>;
  /** Lists the sorted names in a folder, by default the top one. A missing folder has none. Downloads nothing. */
  list(folder?: string): Promise<string[]>;
  /** Lists all files in all folders, sorted by path, except for hidden ones. Downloads nothing. */
  listFiles(): Promise<ListedFile[]>;
}

/** How to open a repository. */
export interface RepositoryOptions {
  readonly reporter: Reporter;
  /** What a hub id names. The default is a model. */
  readonly kind?: "model" | "dataset";
  /** Whether to throw where the offline mode would go on without a file that the repository has or may have. */
  readonly strict?: boolean;
  /** The hub's settings, which by default come from the environment. */
  readonly settings?: HubSettings;
}

type Files = Omit<Repository, "name">;

const HUB_REFERENCE = /^(?<id>(?:(?<owner>\w[\w.-]*)\/)?\w[\w.-]*)(?:@(?<revision>[\w.+/-]+))?$/;

/**
 * Opens a folder or, failing that, a hub id with an optional `@revision`. It sends no request: the hub is asked only
 * about files that the cache does not know.
 */
export async function openRepository(reference: string, options: RepositoryOptions): Promise<Repository> {
  const info = await statOf(reference);
  if (info?.isFile) throw new InputError(`"${reference}" is a file. Give the folder that holds config.json.`);
  const files = info ? folderFiles(resolve(reference)) : await hubFiles(reference, options);
  const checked = (file: string): string => {
    if (staysInside(file)) return file;
    throw new InputError(`The file name ${JSON.stringify(file)} leads outside ${reference}. Use a plain name.`);
  };
  return {
    name: reference,
    find: async (file: string): Promise<string | undefined> => await files.find(checked(file)),
    findAll: async (names: readonly string[]): Promise<(string | undefined)[]> =>
      await files.findAll(names.map(checked)),
    readStart: async (file: string, length: number): Promise<Uint8Array | undefined> =>
      await files.readStart(checked(file), length),
    exists: async (file: string): Promise<boolean> => await files.exists(checked(file)),
    list: async (folder = ""): Promise<string[]> => {
      const names = await files.list(folder === "" ? folder : checked(folder));
      return names.sort();
    },
    listFiles: async (): Promise<ListedFile[]> => {
      const isVisible = (path: string): boolean => path.split("/").every((part) => !part.startsWith("."));
      const listed = (await files.listFiles()).filter(({ path }) => isVisible(path) && staysInside(path));
      return listed.sort(byPath);
    },
  };
}

/** Orders files by their paths, in the same way on every system. */
export function byPath(a: ListedFile, b: ListedFile): number {
  return a.path < b.path ? -1 : 1;
}

function folderFiles(folder: string): Files {
  const exists = async (file: string): Promise<boolean> => (await statOf(join(folder, file)))?.isFile ?? false;
  const find = async (file: string): Promise<string | undefined> => await exists(file) ? join(folder, file) : undefined;
  const list = async (inner = ""): Promise<string[]> => {
    const path = join(folder, inner);
    return (await statOf(path))?.isDirectory ? await Array.fromAsync(Deno.readDir(path), ({ name }) => name) : [];
  };
  const readStart = async (file: string, length: number): Promise<Uint8Array | undefined> =>
    await exists(file) ? await readFileStart(join(folder, file), length) : undefined;
  return {
    exists,
    list,
    listFiles: () => filesBelow(folder),
    find,
    readStart,
    findAll: (files) => Promise.all(files.map(find)),
  };
}

async function hubFiles(reference: string, options: RepositoryOptions): Promise<Files> {
  const { id, owner, revision } = HUB_REFERENCE.exec(reference)?.groups ?? {};
  const missing = `There is no folder "${reference}" (looked for ${resolve(reference)}).`;
  if (id === undefined || /--|\.\./.test(id) || !staysInside(revision ?? "main")) {
    throw new InputError(`${missing} Give a folder, or a hub id such as owner/name or owner/name@revision.`);
  }
  const address = { kind: options.kind ?? "model", id, revision: revision ?? "main" };
  const files = new HubRepository(address, options.settings ?? hubSettings(), options.reporter, options.strict);
  // If the folder `owner` exists, `owner/name` is more likely a mistyped path than a hub id.
  if (owner !== undefined && revision === undefined && !files.isCached() && (await statOf(owner))?.isDirectory) {
    throw new InputError(`${missing} If you mean the hub's ${address.kind}, write ${id}@main.`);
  }
  return files;
}
