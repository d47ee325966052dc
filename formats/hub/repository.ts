import { join, resolve } from "node:path";
import { InputError, messageOf } from "../../base/errors.ts";
import type { Reporter } from "../../base/reporter.ts";
import { HubRepository } from "./hub_repository.ts";
import { type HubSettings, hubSettings } from "./settings.ts";

/** The files of a model or a data set, in a folder or on the hub. File names use `/` and stay inside it. */
export interface Repository {
  /** The reference as the user typed it. */
  readonly name: string;
  /** The file's local path, downloaded if need be; undefined if the repository has no such file. */
  find(file: string): Promise<string | undefined>;
  /** The same for files that belong together, such as shards. Their download is shown as one. */
  findAll(files: readonly string[]): Promise<(string | undefined)[]>;
  /** Whether the repository has the file. Downloads nothing. */
  exists(file: string): Promise<boolean>;
  /** The names in one of its folders or at its top, sorted; none if there is no such folder. Downloads nothing. */
  list(folder?: string): Promise<string[]>;
}

/** How to open a repository. */
export interface RepositoryOptions {
  readonly reporter: Reporter;
  /** What a hub id names; a model by default. */
  readonly kind?: "model" | "dataset";
  /** By default, those of the environment. */
  readonly settings?: HubSettings;
}

type Files = Omit<Repository, "name">;

const HUB_REFERENCE = /^(?<id>(?:(?<owner>\w[\w.-]*)\/)?\w[\w.-]*)(?:@(?<revision>[\w.+/-]+))?$/;

/**
 * Opens a folder or, failing that, a hub id with an optional `@revision`. It sends no request: the hub is asked only
 * about files that the cache does not know.
 */
export async function openRepository(reference: string, options: RepositoryOptions): Promise<Repository> {
  const found = await statOf(reference);
  if (found?.isFile) throw new InputError(`"${reference}" is a file. Give the folder that holds config.json.`);
  const files = found ? folderFiles(resolve(reference)) : await hubFiles(reference, options);
  const checked = (file: string): string => {
    if (staysInside(file)) return file;
    throw new InputError(`The file name ${JSON.stringify(file)} leads outside ${reference}. Use a plain name.`);
  };
  return {
    name: reference,
    find: async (file: string): Promise<string | undefined> => await files.find(checked(file)),
    findAll: async (names: readonly string[]): Promise<(string | undefined)[]> =>
      await files.findAll(names.map(checked)),
    exists: async (file: string): Promise<boolean> => await files.exists(checked(file)),
    list: async (folder = ""): Promise<string[]> => (await files.list(folder && checked(folder))).sort(),
  };
}

/** What is at a path, links followed; undefined if nothing is. */
export async function statOf(path: string): Promise<Deno.FileInfo | undefined> {
  try {
    return await Deno.stat(path);
  } catch (error) {
    if (error instanceof Deno.errors.NotFound || error instanceof Deno.errors.NotADirectory) return undefined;
    throw new InputError(`Cannot read "${path}": ${messageOf(error)}`);
  }
}

function folderFiles(folder: string): Files {
  const exists = async (file: string): Promise<boolean> => (await statOf(join(folder, file)))?.isFile ?? false;
  const find = async (file: string): Promise<string | undefined> => await exists(file) ? join(folder, file) : undefined;
  const list = async (inner = ""): Promise<string[]> => {
    const path = join(folder, inner);
    return (await statOf(path))?.isDirectory ? await Array.fromAsync(Deno.readDir(path), ({ name }) => name) : [];
  };
  return { exists, list, find, findAll: (files) => Promise.all(files.map(find)) };
}

async function hubFiles(reference: string, options: RepositoryOptions): Promise<Files> {
  const { id, owner, revision } = HUB_REFERENCE.exec(reference)?.groups ?? {};
  const missing = `There is no folder "${reference}" (looked for ${resolve(reference)}).`;
  if (id === undefined || /--|\.\./.test(id) || !staysInside(revision ?? "main")) {
    throw new InputError(`${missing} Give a folder, or a hub id such as owner/name or owner/name@revision.`);
  }
  const address = { kind: options.kind ?? "model", id, revision: revision ?? "main" };
  const files = new HubRepository(address, options.settings ?? hubSettings(), options.reporter);
  if (owner !== undefined && revision === undefined && !files.isCached() && (await statOf(owner))?.isDirectory) {
    throw new InputError(`${missing} If you mean the hub's ${address.kind}, write ${id}@main.`);
  }
  return files;
}

function staysInside(name: string): boolean {
  return !/[\\:\p{Cc}]/u.test(name) && name.split("/").every((part) => !/^[. ]*$/.test(part));
}
