import { existsSync, readdirSync } from "node:fs";
import { InputError, messageOf, RunError } from "../../base/errors.ts";
import type { Reporter } from "../../base/reporter.ts";
import { readFileStart } from "../file_io.ts";
import type { HubAddress } from "./address.ts";
import { RepositoryCache } from "./cache.ts";
import { download, type RemoteFile } from "./download.ts";
import { filesBelow, type ListedFile } from "./folder.ts";
import { NetworkError, withRetries } from "./http.ts";
import { askFiles, askTree } from "./listing.ts";
import { notFound, TOKEN_ADVICE, TokenRefused } from "./refusals.ts";
import { askCommit, describeFile, type FileMetadata, requestStart } from "./remote.ts";
import type { HubSettings } from "./settings.ts";
import { standInCommit } from "./snapshot.ts";

/** The download of a single file shows its progress from this size on. The largest tokenizers are smaller. */
const PROGRESS_MIN_BYTES = 40 << 20;

const FETCH_ADVICE = "Where there is a network, the command fetch with the same flags fills the cache.";

/**
 * A repository on the hub, seen through the cache. The hub's first answer pins the revision to a commit, and every
 * later file, also in later runs, comes from that commit.
 */
export class HubRepository {
  readonly #cache: RepositoryCache;
  /** Stands in for the commit on a mirror that never names one. */
  readonly #unknownCommit: string;
  #commit: string | undefined;
  /** The hub's answers so far. They are kept because the hub limits the number of requests. */
  readonly #metadataByFile = new Map<string, FileMetadata>();
  /** The error that showed the hub to be unreachable. Once it is set, no more requests are sent. */
  #unreachable: NetworkError | undefined;
  #hasReportedOffline = false;
  readonly #warnings = new Set<string>();

  constructor(
    private address: HubAddress,
    private settings: HubSettings,
    private reporter: Reporter,
    private strict = false,
  ) {
    this.#cache = new RepositoryCache(settings.cache, address);
    this.#unknownCommit = standInCommit(address.revision);
    this.#commit = this.#cache.commitOf(address.revision);
    if (settings.offline && !this.isCached()) {
      throw new InputError(
        `${address.id}@${address.revision} is not in the cache ${settings.cache}, and HF_HUB_OFFLINE is set. ` +
          `Unset it, or point HF_HOME at a cache that holds it. ${FETCH_ADVICE}`,
      );
    }
  }

  /** Whether the cache holds a snapshot of this revision. */
  isCached(): boolean {
    return this.#commit !== undefined && existsSync(this.#cache.pathOf(this.#commit, ""));
  }

  /** Whether the repository has the file. Downloads nothing. */
  async exists(file: string): Promise<boolean> {
    return this.#cachedExistence(file) ?? (await this.#metadataOf(file)).exists;
  }

  /** Gives the file's path in the cache, after downloading it if need be, or undefined if there is no such file. */
  async find(file: string): Promise<string | undefined> {
    return (await this.findAll([file], PROGRESS_MIN_BYTES))[0];
  }

  /** Like {@link find} for several files. They share a progress display if any has at least `progressMinBytes`. */
  async findAll(files: readonly string[], progressMinBytes = 0): Promise<(string | undefined)[]> {
    const toDownload: RemoteFile[] = [];
    for (const file of files.filter((file) => this.#cachedExistence(file) === undefined)) {
      const metadata = await this.#metadataOf(file);
      if (metadata.exists) toDownload.push({ file, metadata });
    }
    if (toDownload.length > 0) {
      const source = {
        reporter: this.reporter,
        cache: this.#cache,
        address: this.#pinnedAddress(),
        commit: this.#commit!,
      };
      const showProgress = toDownload.some(({ metadata }) => (metadata.size ?? 0) >= progressMinBytes);
      const downloadAll = (settings: HubSettings): Promise<void> =>
        download({ ...source, settings }, toDownload, showProgress);
      await this.#writeToCache(() => this.#withTokenFallback(downloadAll));
    }
    return files.map((file) => this.#cachedExistence(file) ? this.#cache.pathOf(this.#commit!, file) : undefined);
  }

  /** Gives the first `length` bytes of a file without downloading it, or undefined if there is no such file. */
  async readStart(file: string, length: number): Promise<Uint8Array | undefined> {
    if (!await this.exists(file)) return undefined;
    if (this.#cachedExistence(file)) return await readFileStart(this.#cache.pathOf(this.#commit!, file), length);
    return await this.#withTokenFallback((settings) =>
      withRetries(settings, this.reporter, () => requestStart(settings, this.#pinnedAddress(), file, length))
    );
  }

  /** Lists the names in a folder. If the hub's API is not available, it lists only the names in the cache. */
  async list(folder = ""): Promise<string[]> {
    const prefix = folder === "" ? "" : `${folder}/`;
    const paths = this.#recordedFiles()?.map(({ path }) => path) ??
      (await this.#askApi(folder, (settings) => askTree(settings, this.#pinnedAddress(), folder)))
        ?.map(({ path }) => path);
    if (paths) {
      const inside = paths.filter((path) => path.startsWith(prefix));
      return [...new Set(inside.map((path) => path.slice(prefix.length).split("/")[0]))];
    }
    if (this.#commit === undefined) return [];
    const cachedFolder = this.#cache.pathOf(this.#commit, folder);
    return existsSync(cachedFolder) ? readdirSync(cachedFolder) : [];
  }

  /** Lists all files, and records the list for runs without the hub. Failing that, it lists those in the cache. */
  async listFiles(): Promise<ListedFile[]> {
    const recorded = this.#recordedFiles();
    if (recorded) return recorded;
    const entries = await this.#askApi("", (settings) => askFiles(settings, this.#pinnedAddress()));
    if (entries) {
      const files = await Array.fromAsync(entries, async ({ path, bytes }) => (
        { path, bytes: bytes ?? (await this.#metadataOf(path)).size ?? 0 }
      ));
      if (this.#commit !== undefined) this.#cache.setListing(this.#commit, files);
      return files;
    }
    if (this.settings.offline || this.#unreachable) {
      if (this.strict) throw this.#notCached("the list of files");
      this.#warnOnce(
        `The cache does not say which files ${this.address.id} has, so an export loses those that are not in it, ` +
          `which may include generation_config.json and the licence. ${FETCH_ADVICE}`,
      );
    }
    return this.isCached() ? await filesBelow(this.#cache.pathOf(this.#commit!, "")) : [];
  }

  #recordedFiles(): ListedFile[] | undefined {
    const sizes = this.#commit === undefined ? undefined : this.#cache.listing(this.#commit);
    return sizes && Array.from(sizes, ([path, bytes]) => ({ path, bytes }));
  }

  /** Asks the hub's API about a folder. The result is undefined if the hub is out of reach or has no API. */
  async #askApi<T>(folder: string, ask: (settings: HubSettings) => Promise<T | undefined>): Promise<T | undefined> {
    if (this.settings.offline || this.#unreachable) return undefined;
    try {
      const answer = await this.#withTokenFallback((settings) =>
        withRetries(settings, this.reporter, () => ask(settings))
      );
      if (answer) return answer;
    } catch (error) {
      if (!(error instanceof NetworkError)) throw error;
      if (this.#isTemporary(error)) throw this.#cannotGet(folder || "the list of files", error);
      if (this.isCached()) this.#unreachable = error;
    }
    const { id } = this.address;
    this.#warnOnce(
      `The hub does not list ${folder || "the files"} of ${id}, so only what the cache holds of it counts.`,
    );
    return undefined;
  }

  #warnOnce(message: string): void {
    if (!this.#warnings.has(message)) this.reporter.warn(message);
    this.#warnings.add(message);
  }

  /**
   * Whether the hub is busy or answered a moment ago. It will then be back, so the run fails and does not go on without
   * a file that could change its result.
   */
  #isTemporary(error: NetworkError): boolean {
    return error.answered || this.#metadataByFile.size > 0;
  }

  /** Tells whether the file exists according to the cache, or gives undefined if the cache does not know. */
  #cachedExistence(file: string): boolean | undefined {
    return this.#commit === undefined ? undefined : this.#cache.has(this.#commit, file);
  }

  #pinnedAddress(): HubAddress {
    const commit = this.#commit === this.#unknownCommit ? undefined : this.#commit;
    return { ...this.address, revision: commit ?? this.address.revision };
  }

  async #metadataOf(file: string): Promise<FileMetadata> {
    if (this.settings.offline || this.#unreachable) return this.#metadataWithoutHub(file);
    try {
      const metadata = this.#metadataByFile.get(file) ??
        await this.#withTokenFallback((settings) =>
          withRetries(settings, this.reporter, () => this.#requestMetadata(settings, file))
        );
      this.#metadataByFile.set(file, metadata);
      return metadata;
    } catch (error) {
      if (!(error instanceof NetworkError) || !this.isCached()) throw error;
      if (this.#isTemporary(error)) throw this.#cannotGet(file, error);
      this.#unreachable = error;
      return this.#metadataWithoutHub(file);
    }
  }

  /** Without the hub, a file that is not cached counts as absent, as Python's tools do not always record absences. */
  #metadataWithoutHub(file: string): FileMetadata {
    const { reporter } = this;
    const { id } = this.address;
    const listing = this.#cache.listing(this.#commit!);
    const mayExist = listing?.has(file) ?? true;
    if (this.strict && mayExist) throw this.#notCached(file);
    if (listing?.has(file)) {
      if (this.#unreachable) throw this.#cannotGet(file, this.#unreachable);
      this.#warnOnce(
        `${id} has ${file}, but it is not in the cache. HF_HUB_OFFLINE is set, so it counts as absent. ${FETCH_ADVICE}`,
      );
    } else if (!listing && !this.#hasReportedOffline) {
      this.#hasReportedOffline = true;
      const rule = `files of ${id} that are not in the cache count as absent, such as ${file}.`;
      if (!this.#unreachable) reporter.info(`Offline: ${rule}`);
      else reporter.warn(`The hub cannot be reached, so ${rule} ${this.#unreachable.message}`);
    }
    return { exists: false };
  }

  #notCached(file: string): Error {
    const problem = `Cannot get ${file} of ${this.address.id}.`;
    if (this.#unreachable) return new RunError(`${problem} ${this.#unreachable.message}`);
    return new InputError(`${problem} The cache does not have it, and HF_HUB_OFFLINE is set. Unset it.`);
  }

  #cannotGet(file: string, cause: NetworkError): RunError {
    return new RunError(
      `Cannot get ${file} of ${this.address.id}. ${cause.message} ` +
        `To go on with only what is cached, set HF_HUB_OFFLINE=1.`,
      { cause },
    );
  }

  /** Runs `work`, and again without the token if that is refused: with an expired one even public files are refused. */
  async #withTokenFallback<T>(work: (settings: HubSettings) => Promise<T>): Promise<T> {
    try {
      return await work(this.settings);
    } catch (refused) {
      if (!(refused instanceof TokenRefused)) throw refused;
      const anonymous = { ...this.settings, token: (): undefined => undefined };
      const result = await work(anonymous).catch((error) => {
        throw error instanceof InputError ? refused : error;
      });
      this.settings = anonymous;
      this.reporter.warn(
        `The hub refuses your token, which may have expired. ${TOKEN_ADVICE} ${this.address.id} is read without it.`,
      );
      return result;
    }
  }

  /** Asks the hub about a file. The first answer also pins the commit. */
  async #requestMetadata(settings: HubSettings, file: string): Promise<FileMetadata> {
    const metadata = await describeFile(settings, this.#pinnedAddress(), file);
    if (this.#commit === undefined) {
      const commit = metadata.commit ?? await askCommit(settings, this.address);
      if (commit === undefined && !metadata.exists) throw notFound(settings, this.address);
      this.#commit ??= commit ?? this.#unknownCommit;
      await this.#writeToCache(() => this.#cache.setCommit(this.address.revision, this.#commit!));
    }
    // A 404 that names no commit may be a mirror's temporary fault. Recording it would hide the file from Python too.
    if (!metadata.exists && metadata.commit !== undefined) this.#cache.setAbsent(this.#commit, file);
    return metadata;
  }

  /** Runs `work`, and names the cache in errors of the file system, such as a full disk. */
  async #writeToCache(work: () => void | Promise<void>): Promise<void> {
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
