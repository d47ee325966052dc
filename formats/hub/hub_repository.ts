import { createHash } from "node:crypto";
import { existsSync, readdirSync } from "node:fs";
import { InputError, messageOf, RunError } from "../../base/errors.ts";
import type { Reporter } from "../../base/reporter.ts";
import type { HubAddress } from "./address.ts";
import { RepositoryCache } from "./cache.ts";
import { download, type Wanted } from "./download.ts";
import { NetworkError, withRetries } from "./http.ts";
import { notFound, TokenRefused } from "./refusals.ts";
import { askCommit, askFolder, describeFile, type FileFacts } from "./remote.ts";
import type { HubSettings } from "./settings.ts";

/** A file of this size is shown even when it comes alone. The largest tokenizers are smaller. */
const SHOWN_BYTES = 40 << 20;

/**
 * A repository on the hub, seen through the cache. The first answer ties the revision to a commit, and every later
 * file, also in later runs, comes from that commit.
 */
export class HubRepository {
  readonly #cache: RepositoryCache;
  /** Stands in for the commit on a mirror that never names one. */
  readonly #unknownCommit: string;
  #commit: string | undefined;
  /** What the hub has said of each file, since it limits the number of requests. */
  readonly #answers = new Map<string, FileFacts>();
  /** Why the hub is no longer asked. */
  #unreachable: NetworkError | undefined;
  #hasSaidOffline = false;

  constructor(private address: HubAddress, private settings: HubSettings, private reporter: Reporter) {
    this.#cache = new RepositoryCache(settings.cache, address);
    this.#unknownCommit = createHash("sha1").update(`unknown commit of ${address.revision}`).digest("hex");
    this.#commit = this.#cache.commitOf(address.revision);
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
    return (await this.findAll([file], SHOWN_BYTES))[0];
  }

  /** The same for several files, whose download is shown as one if a file has at least `shownBytes`. */
  async findAll(files: readonly string[], shownBytes = 0): Promise<(string | undefined)[]> {
    const wanted: Wanted[] = [];
    for (const file of files.filter((file) => this.#known(file) === undefined)) {
      const facts = await this.#ask(file);
      if (facts.exists) wanted.push({ file, facts });
    }
    if (wanted.length > 0) {
      const source = { reporter: this.reporter, cache: this.#cache, address: this.#pinned(), commit: this.#commit! };
      const shown = wanted.some(({ facts }) => (facts.size ?? 0) >= shownBytes);
      await this.#writing(() => this.#withAccess((settings) => download({ ...source, settings }, wanted, shown)));
    }
    return files.map((file) => this.#known(file) ? this.#cache.pathOf(this.#commit!, file) : undefined);
  }

  /** The names in a folder. Without the hub's API, those that the cache holds. */
  async list(folder = ""): Promise<string[]> {
    const { reporter, address: { id } } = this;
    if (!this.settings.offline && !this.#unreachable) {
      const names = await this.#withAccess((settings) =>
        withRetries(settings, reporter, () => askFolder(settings, this.#pinned(), folder))
      ).catch((error) => {
        if (!(error instanceof NetworkError)) throw error;
        if (error.answered || this.#answers.size > 0) throw this.#unknown(folder || "the list of files", error);
      });
      if (names) return names;
      reporter.warn(
        `The hub does not list ${folder || "the files"} of ${id}, so only what the cache holds of it counts.`,
      );
    }
    const cached = this.#commit && this.#cache.pathOf(this.#commit, folder);
    return cached && existsSync(cached) ? readdirSync(cached) : [];
  }

  #known(file: string): boolean | undefined {
    return this.#commit === undefined ? undefined : this.#cache.has(this.#commit, file);
  }

  #pinned(): HubAddress {
    const commit = this.#commit === this.#unknownCommit ? undefined : this.#commit;
    return { ...this.address, revision: commit ?? this.address.revision };
  }

  async #ask(file: string): Promise<FileFacts> {
    if (this.settings.offline || this.#unreachable) return this.#withoutHub(file);
    try {
      const facts = this.#answers.get(file) ??
        await this.#withAccess((settings) =>
          withRetries(settings, this.reporter, () => this.#describe(settings, file))
        );
      this.#answers.set(file, facts);
      return facts;
    } catch (error) {
      if (!(error instanceof NetworkError) || !this.isCached()) throw error;
      // A hub that is busy, or was there a moment ago, will be back, and the file may well change the result.
      if (error.answered || this.#answers.size > 0) throw this.#unknown(file, error);
      this.#unreachable = error;
      return this.#withoutHub(file);
    }
  }

  /** With no network, a cached snapshot is all there is: Python's tools do not always record what a commit lacks. */
  #withoutHub(file: string): FileFacts {
    const { reporter, address: { id } } = this;
    if (this.#cache.lists(this.#commit!, file)) {
      if (this.#unreachable) throw this.#unknown(file, this.#unreachable);
      reporter.warn(`${id} has ${file}, but it is not in the cache. HF_HUB_OFFLINE is set, so it counts as absent.`);
    } else if (!this.#hasSaidOffline) {
      this.#hasSaidOffline = true;
      const rule = `files of ${id} that are not in the cache count as absent, such as ${file}.`;
      if (!this.#unreachable) reporter.info(`Offline: ${rule}`);
      else reporter.warn(`The hub cannot be reached, so ${rule} ${this.#unreachable.message}`);
    }
    return { exists: false };
  }

  #unknown(file: string, cause: NetworkError): RunError {
    return new RunError(
      `Cannot get ${file} of ${this.address.id}. ${cause.message} To go on with only what is cached, set HF_HUB_OFFLINE=1.`,
      { cause },
    );
  }

  /** The hub refuses an expired token even what is public, so the token is dropped if `work` succeeds without it. */
  async #withAccess<T>(work: (settings: HubSettings) => Promise<T>): Promise<T> {
    try {
      return await work(this.settings);
    } catch (refused) {
      if (!(refused instanceof TokenRefused)) throw refused;
      const anonymous = { ...this.settings, token: (): undefined => undefined };
      const result = await work(anonymous).catch((error) => {
        throw error instanceof InputError ? refused : error;
      });
      this.settings = anonymous;
      this.reporter.warn(`The hub refuses your token, which may have expired. ${this.address.id} is read without it.`);
      return result;
    }
  }

  async #describe(settings: HubSettings, file: string): Promise<FileFacts> {
    const facts = await describeFile(settings, this.#pinned(), file);
    if (this.#commit === undefined) {
      const commit = facts.commit ?? await askCommit(settings, this.address);
      if (commit === undefined && !facts.exists) throw notFound(settings, this.address);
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
      if (error instanceof RunError || !messageOf(error).includes("(os error ")) throw error;
      throw new RunError(
        `Cannot write to the cache ${this.settings.cache}: ${messageOf(error)}. Make room, or move HF_HOME.`,
      );
    }
  }
}
