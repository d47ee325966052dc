import { createHash } from "node:crypto";
import { existsSync } from "node:fs";
import { InputError, RunError } from "../../base/errors.ts";
import type { Reporter } from "../../base/reporter.ts";
import { RepositoryCache } from "./cache.ts";
import { download } from "./download.ts";
import { NetworkError, withRetries } from "./http.ts";
import { askCommit, describeFile, type FileFacts, type HubAddress, notFound } from "./remote.ts";
import type { HubSettings } from "./settings.ts";

/**
 * A repository on the hub, seen through the cache. The first answer ties the revision to a commit, and every later
 * file, also in later runs, comes from that commit.
 */
export class HubRepository {
  readonly #cache: RepositoryCache;
  /** Stands in for the commit on a mirror that never names one. */
  readonly #unknownCommit: string;
  #commit: string | undefined;
  #offline: boolean;

  constructor(private address: HubAddress, private settings: HubSettings, private reporter: Reporter) {
    this.#cache = new RepositoryCache(settings.cache, address);
    this.#unknownCommit = createHash("sha1").update(`unknown commit of ${address.revision}`).digest("hex");
    this.#commit = this.#cache.commitOf(address.revision);
    this.#offline = settings.offline;
    if (settings.offline && !this.isCached()) {
      throw new InputError(
        `${address.id}@${address.revision} is not in the cache ${settings.cache}, and HF_HUB_OFFLINE is set. ` +
          "Unset it, or point HF_HOME at a cache that holds it.",
      );
    }
  }

  /** Whether the cache holds a snapshot of this revision. */
  isCached(): boolean {
    return this.#commit !== undefined && existsSync(this.#cache.pathOf(this.#commit, ""));
  }

  /** Whether the repository has the file. Downloads nothing. */
  async exists(file: string): Promise<boolean> {
    return this.#known(file) ?? (await this.#ask(file)).exists;
  }

  /** The file's path in the cache, downloaded if need be. */
  async find(file: string): Promise<string | undefined> {
    const known = this.#known(file);
    if (known === false) return undefined;
    if (known === undefined) {
      const facts = await this.#ask(file);
      if (!facts.exists) return undefined;
      const { settings, reporter } = this;
      const job = { settings, reporter, cache: this.#cache, address: this.#pinned(), commit: this.#commit! };
      await this.#writing(() => download({ ...job, file, facts }));
    }
    return this.#cache.pathOf(this.#commit!, file);
  }

  #known(file: string): boolean | undefined {
    return this.#commit === undefined ? undefined : this.#cache.has(this.#commit, file);
  }

  #pinned(): HubAddress {
    const commit = this.#commit === this.#unknownCommit ? undefined : this.#commit;
    return { ...this.address, revision: commit ?? this.address.revision };
  }

  /** Without the hub, a cached snapshot is all there is: Python's tools do not always record what a commit lacks. */
  async #ask(file: string): Promise<FileFacts> {
    if (!this.#offline) {
      try {
        return await withRetries(this.settings, this.reporter, () => this.#describe(file));
      } catch (error) {
        if (!(error instanceof NetworkError) || !this.isCached()) throw error;
        this.reporter.warn(`${this.settings.endpoint} cannot be reached. Using what is cached of ${this.address.id}.`);
        this.#offline = true;
      }
    }
    this.reporter.info(`Offline: ${file} of ${this.address.id} is not in the cache, and counts as absent.`);
    return { exists: false };
  }

  async #describe(file: string): Promise<FileFacts> {
    const facts = await describeFile(this.settings, this.#pinned(), file);
    if (this.#commit === undefined) {
      const commit = facts.commit ?? await askCommit(this.settings, this.address);
      if (commit === undefined && !facts.exists) throw notFound(this.settings, this.address);
      this.#commit ??= commit ?? this.#unknownCommit;
      await this.#writing(() => this.#cache.setCommit(this.address.revision, this.#commit!));
    }
    // A 404 that names no commit may be a mirror's passing state, and the record would outlive it, for Python too.
    if (!facts.exists && facts.commit !== undefined) this.#cache.setAbsent(this.#commit, file);
    return facts;
  }

  /** Names the cache in errors of the file system, such as a full disk. */
  async #writing(work: () => void | Promise<void>): Promise<void> {
    try {
      await work();
    } catch (error) {
      if (!(error instanceof Error) || !error.message.includes("(os error ")) throw error;
      throw new RunError(
        `Cannot write to the cache ${this.settings.cache}: ${error.message}. Make room, or move HF_HOME.`,
      );
    }
  }
}
