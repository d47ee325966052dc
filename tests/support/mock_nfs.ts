/** Makes this process's file operations follow a client of NFS, by nfs(5), until it is disposed. */
import { existsSync } from "node:fs";
import { basename, dirname, join } from "node:path";

export class MockNfs {
  /** Paths that the client remembers as absent, with all under them, until their folder is opened. */
  absent = new Set();
  /** Paths whose next open file has been deleted by another machine. */
  stale = new Set();
  /** How many files were deleted while open. */
  renamed = 0;
  #handles = new Set();
  #real = { open: Deno.open, remove: Deno.remove, readTextFile: Deno.readTextFile };

  constructor() {
    Deno.open = (path, options) => this.#open(path, options);
    Deno.remove = (path, options) => this.#remove(path, options);
    Deno.readTextFile = async (path) => await this.#real.readTextFile(this.#visible(path));
  }

  #visible(path) {
    if (this.absent.values().some((absent) => `${path}`.startsWith(absent))) throw new Deno.errors.NotFound(path);
    return path;
  }

  async #open(path, options) {
    const file = await this.#real.open(this.#visible(path), options);
    for (const absent of this.absent) if (dirname(absent) === path) this.absent.delete(absent);
    if (this.stale.delete(path)) file.tryLock = () => Promise.reject(new Error("Stale file handle (os error 116)"));
    const handle = { path };
    this.#handles.add(handle);
    const close = file.close.bind(file);
    file.close = file[Symbol.dispose] = () => {
      if (!this.#handles.delete(handle)) return;
      close();
      if (isRenamed(handle.path) && this.#handlesOf(handle.path).length === 0) Deno.removeSync(handle.path);
    };
    return file;
  }

  #handlesOf(path) {
    return [...this.#handles].filter((handle) => handle.path === path);
  }

  /** A file that is open is only renamed, and goes when it is closed. */
  async #remove(path, { recursive = false } = {}) {
    if (isRenamed(path) && existsSync(path)) throw new Error("Device or resource busy (os error 16)");
    const isFolder = Deno.lstatSync(path).isDirectory;
    if (recursive && isFolder) {
      for (const { name } of [...Deno.readDirSync(path)]) await this.#remove(join(path, name), { recursive });
    }
    const handles = isFolder ? [] : this.#handlesOf(path);
    if (handles.length === 0) return await this.#real.remove(path);
    const hidden = join(dirname(path), `.nfs${`${++this.renamed}`.padStart(24, "0")}`);
    Deno.renameSync(path, hidden);
    for (const handle of handles) handle.path = hidden;
  }

  [Symbol.dispose]() {
    Object.assign(Deno, this.#real);
  }
}

const isRenamed = (path) => basename(`${path}`).startsWith(".nfs");
