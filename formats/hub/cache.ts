import { existsSync } from "node:fs";
import { dirname, join, relative } from "node:path";
import { isRecord } from "../../base/records.ts";
import { COMMIT, type HubAddress } from "./address.ts";
import type { ListedFile } from "./folder.ts";

/** The size of each of a commit's files, by its path. */
type FileSizes = ReadonlyMap<string, number>;

/**
 * One repository's part of the Hugging Face cache: `refs/<revision>` names a commit, `snapshots/<commit>/<file>` links
 * to `blobs/<hash>`, and `.no_exist/<commit>/<file>` records that the commit has no such file. Python
 * may also leave a list of all the commit's files in `trees/<commit>.json`. Ours is `listings/<commit>.json`, since
 * Python relies on hashes in its list that a mirror may not state.
 */
export class RepositoryCache {
  readonly #folder: string;
  readonly #locks: string;
  readonly #listings = new Map<string, FileSizes | undefined>();

  constructor(cache: string, { kind, id }: HubAddress) {
    const name = `${kind}s--${id.replace("/", "--")}`;
    this.#folder = join(cache, name);
    this.#locks = join(cache, ".locks", name);
  }

  /** Gives the commit that a revision stood for when it was last looked up. */
  commitOf(revision: string): string | undefined {
    if (COMMIT.test(revision)) return revision;
    const path = join(this.#folder, "refs", revision);
    return existsSync(path) ? Deno.readTextFileSync(path).trim().match(COMMIT)?.[0] : undefined;
  }

  setCommit(revision: string, commit: string): void {
    this.#replace(join(this.#folder, "refs", revision), commit);
  }

  /** Writes a file so that other processes see all of it or none. */
  #replace(path: string, text: string): void {
    // The temporary file lies outside refs/, because Python would take a leftover one there for a branch.
    const temporary = withParent(join(this.#locks, `${crypto.randomUUID()}.ref`));
    Deno.writeTextFileSync(temporary, text);
    Deno.renameSync(temporary, withParent(path));
  }

  /** Gives the path at which a file of a commit is or will be. An empty `file` gives the commit's folder. */
  pathOf(commit: string, file: string): string {
    return join(this.#folder, "snapshots", commit, file);
  }

  /**
   * Gives true for a cached file, false for one that is recorded as absent, and undefined if the cache does not know.
   */
  has(commit: string, file: string): boolean | undefined {
    if (existsSync(this.pathOf(commit, file))) return true;
    const isAbsentInPython = this.#readListing("trees", commit)?.has(file) === false;
    return isAbsentInPython || existsSync(join(this.#folder, ".no_exist", commit, file)) ? false : undefined;
  }

  /** Gives the files of a commit, cached or not, if Python or we have recorded them. */
  listing(commit: string): FileSizes | undefined {
    return this.#readListing("trees", commit) ?? this.#readListing("listings", commit);
  }

  /** Records the files of a commit. A read-only cache is no failure, since the hub can be asked again. */
  setListing(commit: string, listed: readonly ListedFile[]): void {
    const path = join(this.#folder, "listings", `${commit}.json`);
    this.#listings.set(path, new Map(listed.map(({ path, bytes }) => [path, bytes])));
    const files = Object.fromEntries(listed.map(({ path, bytes }) => [path, { size: bytes }]));
    try {
      this.#replace(path, JSON.stringify({ format_version: 1, files }));
    } catch { /* The next run asks the hub again. */ }
  }

  #readListing(folder: "trees" | "listings", commit: string): FileSizes | undefined {
    return this.#listings.getOrInsertComputed(join(this.#folder, folder, `${commit}.json`), (path) => {
      try {
        const { format_version: version, files } = JSON.parse(Deno.readTextFileSync(path));
        if (version !== 1 || !isRecord(files)) return undefined;
        return new Map(Object.entries(files).map(([file, facts]) => [file, isRecord(facts) ? Number(facts.size) : 0]));
      } catch {
        return undefined;
      }
    });
  }

  /** Records an absence. It only saves a later request, so a read-only cache is no failure. */
  setAbsent(commit: string, file: string): void {
    try {
      Deno.writeTextFileSync(withParent(join(this.#folder, ".no_exist", commit, file)), "");
    } catch { /* The next run asks the hub again. */ }
  }

  /** Gives the path for the content with this hash, and creates its folder. */
  blobPath(hash: string): string {
    return withParent(join(this.#folder, "blobs", hash));
  }

  /** Opens the file that Python, too, locks while it downloads a blob. */
  openLock(hash: string): Deno.FsFile {
    return Deno.openSync(withParent(join(this.#locks, `${hash}.lock`)), { create: true, write: true });
  }

  /** Makes a blob a file of a commit: by a relative link or, where links are not allowed, by moving it there. */
  link(commit: string, file: string, blob: string): void {
    const path = withParent(this.pathOf(commit, file));
    const temporary = join(dirname(blob), `${crypto.randomUUID()}.link`);
    try {
      Deno.symlinkSync(relative(dirname(path), blob), temporary, { type: "file" });
    } catch {
      return Deno.renameSync(blob, path);
    }
    Deno.renameSync(temporary, path);
  }
}

/** Creates the folder that will hold `path`, and gives `path` back. */
function withParent(path: string): string {
  Deno.mkdirSync(dirname(path), { recursive: true });
  return path;
}
