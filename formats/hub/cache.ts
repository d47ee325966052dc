import { existsSync } from "node:fs";
import { dirname, join, relative } from "node:path";
import { isRecord } from "../../base/records.ts";
import { COMMIT, type HubAddress } from "./address.ts";

/**
 * One repository's part of the Hugging Face cache: `refs/<revision>` names a commit, `snapshots/<commit>/<file>` links
 * to `blobs/<hash>`, and `.no_exist/<commit>/<file>` records that the commit has no such file. Python
 * may also leave a list of all the commit's files in `trees/<commit>.json`.
 */
export class RepositoryCache {
  readonly #folder: string;
  readonly #locks: string;
  readonly #trees = new Map<string, object | undefined>();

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
    const path = withParent(join(this.#folder, "refs", revision));
    // The temporary file lies outside refs/, because Python would take a leftover one there for a branch.
    const temporary = withParent(join(this.#locks, `${crypto.randomUUID()}.ref`));
    Deno.writeTextFileSync(temporary, commit);
    Deno.renameSync(temporary, path);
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
    const absent = existsSync(join(this.#folder, ".no_exist", commit, file)) || this.lists(commit, file) === false;
    return absent ? false : undefined;
  }

  /** Tells whether Python's list of the commit's files has this one. Gives undefined without a readable list. */
  lists(commit: string, file: string): boolean | undefined {
    const files = this.#trees.getOrInsertComputed(commit, () => {
      try {
        const tree = JSON.parse(Deno.readTextFileSync(join(this.#folder, "trees", `${commit}.json`)));
        return tree.format_version === 1 && isRecord(tree.files) ? tree.files : undefined;
      } catch {
        return undefined;
      }
    });
    return files && Object.hasOwn(files, file);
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
