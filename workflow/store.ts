import { resolve } from "node:path";
import { InputError, messageOf, RunError } from "../base/errors.ts";
import type { Reporter } from "../base/reporter.ts";
import { canonicalJson } from "../formats/json.ts";
import { ifPresent, isDiskFull } from "./disk.ts";
import { Entry, type Manifest } from "./entry.ts";
import { collectGarbage, type GcOptions, type GcResult } from "./garbage.ts";
import { type Digests, findDamage, sha256 } from "./hashing.ts";
import { hashInputs } from "./input_hashes.ts";
import { waitForLock } from "./locks.ts";
import { differences, type KeyMaterial } from "./key.ts";
import { claimFolder } from "./store_folder.ts";
import { Build, type Workspace } from "./workspace.ts";

export { freeDiskBytes } from "./disk.ts";
export type { GcOptions, GcResult, Removal } from "./garbage.ts";
export { type KeyMaterial, keyOf } from "./key.ts";
export { isStore } from "./store_folder.ts";
export type { Workspace } from "./workspace.ts";

/** The verified result of a stage. Its files stay until the store that returned it is disposed. */
export interface Artifact<Summary = unknown> {
  readonly stage: string;
  readonly key: string;
  /** The hash of only the files' names and contents, so that equal outputs keep later stages cached. */
  readonly hash: string;
  /** The folder that holds the files, and nothing else. */
  readonly path: string;
  readonly files: Digests;
  readonly summary: Summary;
  /** The time that it took to compute, summed over interrupted runs. */
  readonly seconds: number;
  readonly bytes: number;
  readonly peakMemoryBytes: number;
  readonly cached: boolean;
}

/** A finished artifact as its manifest describes it; its files have not been read. */
export interface StoredArtifact extends Omit<Artifact, "cached">, KeyMaterial {
  readonly lastUsed: Date;
}

function describe<Summary>(entry: Entry, manifest: Manifest): Omit<Artifact<Summary>, "cached"> {
  const { files, seconds, peakMemoryBytes } = manifest;
  return {
    stage: entry.stage,
    key: entry.key,
    hash: sha256(canonicalJson(files)),
    path: entry.folderOf(manifest.generation),
    files,
    summary: structuredClone(manifest.summary) as Summary,
    seconds,
    bytes: Object.values(files).reduce((sum, { bytes }) => sum + bytes, 0),
    peakMemoryBytes,
  };
}

/** A folder of stage results, addressed by recipe. Any number of processes may share it, and may die at any time. */
export class Store implements AsyncDisposable {
  /** The store's folder, as an absolute path. */
  readonly path: string;
  readonly #reporter: Reporter;
  readonly #pins = new DisposableStack();
  /** The results that have been verified, by key. Each is pinned by a shared lock, so no other run can remove it. */
  readonly #verified = new Map<string, Manifest>();
  /** The damage that has been reported, by key. An unreadable manifest has no generation. */
  readonly #damaged = new Map<string, { generation?: string; fault: string }>();

  private constructor(path: string, reporter: Reporter) {
    this.path = path;
    this.#reporter = reporter;
  }

  /** Opens the store at `path`, creating it if the folder is missing or empty. */
  static async open(path: string, reporter: Reporter): Promise<Store> {
    await claimFolder(resolve(path));
    return new Store(resolve(path), reporter);
  }

  /** Gives the SHA-256 of a file, which is remembered across runs by its real path, size and times. */
  async hashFile(path: string): Promise<string> {
    const [hash] = await this.hashFiles([path]);
    return hash;
  }

  /** Does `hashFile` for several files at once. `onScanned` gets a `HalvesScan`'s result for each that is read. */
  hashFiles(paths: readonly string[], onScanned?: (path: string, finiteFrom: number) => void): Promise<string[]> {
    return hashInputs(this.path, paths, this.#reporter, onScanned);
  }

  /** Gives the stored result of `recipe`. The first hit verifies all its files, and damage is a miss with a warning. */
  async lookup<Summary>(recipe: KeyMaterial): Promise<Artifact<Summary> | undefined> {
    const entry = Entry.of(this.path, recipe);
    const manifest = this.#verified.get(entry.key) ?? await this.#verify(entry);
    if (manifest === undefined) return undefined;
    await entry.markUsed();
    return { ...describe<Summary>(entry, manifest), cached: true };
  }

  /** Pins an entry's result and checks its files. Gives undefined if there is no intact result. */
  async #verify(entry: Entry): Promise<Manifest | undefined> {
    const manifest = await entry.manifest();
    if (manifest === undefined) return undefined;
    const generation = manifest === "damaged" ? undefined : manifest.generation;
    const reported = this.#damaged.get(entry.key);
    if (reported !== undefined && reported.generation === generation) return undefined;

    let fault = "its manifest is unreadable";
    if (manifest !== "damaged") {
      using pin = new DisposableStack();
      pin.use(await ifPresent(entry.pin(manifest.generation)));
      // Before the pin held, another process may have collected or replaced the result.
      const current = await entry.manifest();
      if (typeof current !== "object" || current.generation !== generation) return this.#verify(entry);
      const damage = await findDamage(entry.folderOf(generation), manifest.files);
      if (damage.size === 0) return this.#accept(entry, manifest, pin.move());
      fault = [...damage.values()][0];
    }
    this.#damaged.set(entry.key, { generation, fault });
    this.#reporter.warn(`The stored result of ${entry.label} is damaged (${fault}) and will be recomputed.`);
    return undefined;
  }

  #accept(entry: Entry, manifest: Manifest, pin: Disposable): Manifest {
    this.#pins.use(pin);
    this.#verified.set(entry.key, manifest);
    this.#damaged.delete(entry.key);
    return manifest;
  }

  /**
   * Gives the stored result of `recipe`, or else computes it with `build`, whose summary must be plain JSON. If another
   * run is computing the same result, it waits for that. `force` computes from the start, and the old result stays
   * valid until the new one is complete.
   */
  async produce<Summary>(
    recipe: KeyMaterial,
    build: (work: Workspace<never>) => Promise<Summary>,
    { force = false }: { force?: boolean } = {},
  ): Promise<Artifact<Summary>> {
    const hit = force ? undefined : await this.lookup<Summary>(recipe);
    if (hit !== undefined) return hit;
    const entry = Entry.of(this.path, recipe);
    try {
      await using _lock = await this.#lock(entry);
      // Another run may have finished the result while we waited for the lock.
      const lateHit = force ? undefined : await this.lookup<Summary>(recipe);
      if (lateHit !== undefined) return lateHit;
      const manifest = await this.#build(entry, recipe, build, force);
      return { ...describe<Summary>(entry, manifest), cached: false };
    } catch (error) {
      if (!isDiskFull(error)) throw error;
      throw new RunError(
        `The disk is full: ${entry.stage} cannot write to ${this.path}. ` +
          "Free some space and run the same command again: finished work is kept.",
        { cause: error },
      );
    }
  }

  async #lock(entry: Entry): Promise<AsyncDisposable> {
    const onWait = (): void => this.#reporter.info(`Waiting for another run that is computing ${entry.label}.`);
    try {
      return await waitForLock(() => entry.tryBuildLock(), onWait);
    } catch (error) {
      throw this.#unwritable(error);
    }
  }

  #unwritable(error: unknown): Error {
    if (error instanceof InputError || error instanceof RunError) return error;
    return new RunError(`Cannot write to the store ${this.path}: ${messageOf(error)}`, { cause: error });
  }

  async #build(
    entry: Entry,
    recipe: KeyMaterial,
    compute: (work: Workspace<never>) => Promise<unknown>,
    force: boolean,
  ): Promise<Manifest> {
    // With `force` the old result is kept during the build. Otherwise it is missing or damaged, and is removed at once.
    const old = force ? await entry.manifest() : undefined;
    const result = typeof old === "object" ? old.generation : undefined;
    const build = await Build.start(entry, recipe, this.#reporter, { fresh: force, result });
    try {
      const summary = await compute(build);
      const manifest = await build.finish(summary);
      return this.#accept(entry, manifest, await entry.pin(manifest.generation));
    } catch (error) {
      // A failure to tidy up must not hide the failure that matters.
      await build.abandon().catch(() => {});
      throw error;
    }
  }

  /** Gives "cached", or says why `recipe` would run, by comparing it with its stage's most similar stored recipe. */
  async explain(recipe: KeyMaterial): Promise<string> {
    const entry = Entry.of(this.path, recipe);
    if (this.#verified.has(entry.key) || await this.#verify(entry)) return "cached";
    if (await entry.isBuilding()) return "being computed by another run";
    if (typeof await entry.journal() === "object") return "interrupted; will resume";
    const damage = this.#damaged.get(entry.key);
    if (damage !== undefined) return `damaged: ${damage.fault}`;
    const sameStage = (await this.list()).filter(({ stage, key }) => stage === recipe.stage && key !== entry.key);
    const differenceLists = sameStage.map((stored) => differences(stored, recipe));
    const [fewestDifferences] = differenceLists.sort((a, b) => a.length - b.length);
    return fewestDifferences?.join("; ") ?? "never run";
  }

  /** Lists every finished artifact, the most recently used first. */
  async list(): Promise<StoredArtifact[]> {
    const artifacts: StoredArtifact[] = [];
    for (const entry of await Entry.all(this.path)) {
      const [manifest, lastUsed] = await Promise.all([entry.manifest(), entry.lastUsed()]);
      if (typeof manifest !== "object" || lastUsed === undefined) continue;
      artifacts.push({ ...manifest.recipe, ...describe(entry, manifest), lastUsed });
    }
    return artifacts.sort((a, b) => b.lastUsed.getTime() - a.lastUsed.getTime());
  }

  /** Frees space. It never removes what an open store, this one included, is building or has looked up. */
  async gc(options: GcOptions = {}): Promise<GcResult> {
    try {
      return await collectGarbage(this.path, options);
    } catch (error) {
      throw this.#unwritable(error);
    }
  }

  /** Releases every artifact that this store returned, so that `gc` may remove it. */
  [Symbol.asyncDispose](): Promise<void> {
    this.#verified.clear();
    this.#pins.dispose();
    return Promise.resolve();
  }
}
