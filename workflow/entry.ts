import { join } from "node:path";
import type { Json } from "../formats/json.ts";
import { childrenOf, ifPresent, refreshFolder, remove, removeEmptyFolder } from "./disk.ts";
import type { Digests } from "./hashing.ts";
import { tryLock, waitForLock } from "./locks.ts";
import { type KeyMaterial, keyOf } from "./key.ts";
import { readRecord } from "./records.ts";

/** What a run has written for a recipe, and what that cost. */
interface Outputs {
  readonly recipe: KeyMaterial;
  /** The name of the folder that holds `files`. */
  readonly generation: string;
  readonly files: Digests;
  readonly seconds: number;
  readonly peakMemoryBytes: number;
}

/** The record of a finished stage. */
export interface Manifest extends Outputs {
  readonly summary: unknown;
}

/** A point from which a stage can go on. */
export interface Checkpoint {
  readonly state: Json;
  /** The name of the folder, inside the work folder, that holds `files`. */
  readonly folder: string;
  readonly files: Digests;
  /** The outputs that had been written by then. */
  readonly outputs: Digests;
}

/** The record of an unfinished stage. */
export interface Journal extends Outputs {
  readonly checkpoint?: Checkpoint;
}

const ARTIFACTS = "artifacts";
const STAGE_NAME = /^\w[\w.-]*$/;
const KEY = /^[0-9a-f]{64}$/;
const GENERATION = /^[0-9a-f]{8}(?=(\.lock)?$)/;

/** Gives a random name for a new generation, which is the folder that holds the outputs of one computation. */
export function newGeneration(): string {
  return crypto.randomUUID().slice(0, 8);
}

/**
 * The folder of one key, `artifacts/<stage>/<key>/`:
 *
 * - `manifest.json`, written last, names the generation that is the result.
 * - `<generation>/` holds the outputs of one computation. Its files never change once a manifest has named it: a
 *   recomputation fills a new one. Readers hold `<generation>.lock` shared, and removal holds it exclusively.
 * - `work/` holds the journal, checkpoint and scratch files of an unfinished computation.
 * - `build.lock` is held by the one process that may change any of these.
 */
export class Entry {
  readonly path: string;
  readonly manifestPath: string;
  readonly workPath: string;
  readonly journalPath: string;
  readonly #buildLock: string;

  private constructor(root: string, readonly stage: string, readonly key: string) {
    this.path = join(root, ARTIFACTS, stage, key);
    this.manifestPath = join(this.path, "manifest.json");
    this.workPath = join(this.path, "work");
    this.journalPath = join(this.workPath, "journal.json");
    this.#buildLock = join(this.path, "build.lock");
  }

  /** Gives the entry for `recipe` in the store at `root`. */
  static of(root: string, recipe: KeyMaterial): Entry {
    if (!STAGE_NAME.test(recipe.stage)) throw new RangeError(`"${recipe.stage}" cannot name a stage's folder.`);
    return new Entry(root, recipe.stage, keyOf(recipe));
  }

  /** Lists the entries of the store at `root`, finished or not. */
  static async all(root: string): Promise<Entry[]> {
    const entries = [];
    for (const stage of await childrenOf(join(root, ARTIFACTS))) {
      if (!stage.isDirectory) continue;
      for (const { name, isDirectory } of await childrenOf(join(root, ARTIFACTS, stage.name))) {
        if (isDirectory && KEY.test(name)) entries.push(new Entry(root, stage.name, name));
      }
    }
    return entries;
  }

  /** The stage and the start of the key, for messages. */
  get label(): string {
    return `${this.stage} ${this.key.slice(0, 12)}`;
  }

  folderOf(generation: string): string {
    return join(this.path, generation);
  }

  /** Reads the result's manifest, even if another machine has written it only a moment ago. */
  async manifest(): Promise<Manifest | "damaged" | undefined> {
    const manifest = await this.#readRecord<Manifest>(this.manifestPath);
    if (manifest !== undefined) return manifest;
    for (const up of ["../../..", "../..", "..", "."]) await refreshFolder(join(this.path, up));
    return this.#readRecord(this.manifestPath);
  }

  journal(): Promise<Journal | "damaged" | undefined> {
    return this.#readRecord(this.journalPath);
  }

  async #readRecord<Content extends Outputs>(path: string): Promise<Content | "damaged" | undefined> {
    const record = await readRecord<Content>(path);
    return typeof record === "object" && keyOf(record.recipe) !== this.key ? "damaged" : record;
  }

  /** When the result was last made or looked up: the manifest's modification time. */
  async lastUsed(): Promise<Date | undefined> {
    return (await ifPresent(Deno.stat(this.manifestPath)))?.mtime ?? undefined;
  }

  /** Notes that the result was used just now, which keeps it from garbage collection. */
  async markUsed(): Promise<void> {
    // Only a file's owner may set its times, and a cache hit must not fail for that.
    await Deno.utime(this.manifestPath, new Date(), new Date()).catch(() => {});
  }

  /**
   * Takes the lock that allows changing this entry, or gives undefined if another run holds it. Releasing the lock also
   * removes the entry's folder if that is empty.
   */
  async tryBuildLock(): Promise<AsyncDisposable | undefined> {
    await Deno.mkdir(this.path, { recursive: true });
    const lock = await ifPresent(tryLock(this.#buildLock, "exclusive"));
    if (lock === undefined) return undefined;
    return {
      [Symbol.asyncDispose]: (): Promise<void> => {
        lock[Symbol.dispose]();
        // The lock is released first, because NFS keeps a deleted file in its folder for as long as it is open.
        return removeEmptyFolder(this.path);
      },
    };
  }

  /** Whether a live process holds the build lock. */
  async isBuilding(): Promise<boolean> {
    if (await ifPresent(Deno.stat(this.#buildLock)) === undefined) return false;
    using lock = await tryLock(this.#buildLock, "shared");
    return lock === undefined;
  }

  /** Keeps a generation from being removed until the result is disposed. */
  pin(generation: string): Promise<Disposable> {
    return waitForLock(() => tryLock(this.#lockOf(generation), "shared"));
  }

  /** Keeps readers out of a generation, or returns undefined if it has one. */
  tryExclude(generation: string): Promise<Disposable | undefined> {
    return tryLock(this.#lockOf(generation), "exclusive");
  }

  #lockOf(generation: string): string {
    return `${this.folderOf(generation)}.lock`;
  }

  /**
   * Calls `discard` on every path of the entry that is not needed, except on a generation that is being read. If
   * `keep.result` names a generation, it stays with the manifest, and so does `keep.work` with the work folder. The
   * caller must hold the build lock.
   */
  async sweep(keep: { result?: string; work?: string }, discard = remove): Promise<void> {
    const kept = [this.#buildLock];
    if (keep.result) kept.push(this.manifestPath);
    if (keep.work) kept.push(this.workPath);
    const generations = new Set<string>();
    for (const { name } of await childrenOf(this.path)) {
      const generation = GENERATION.exec(name)?.[0];
      if (generation !== undefined) generations.add(generation);
      else if (!kept.includes(join(this.path, name))) await discard(join(this.path, name));
    }
    // Generations go after the manifest, so a reader who pins one and still finds it in the manifest can rely on it.
    for (const generation of generations) {
      if (generation === keep.result || generation === keep.work) continue;
      using lock = await this.tryExclude(generation);
      if (lock === undefined) continue;
      await discard(this.folderOf(generation));
      await discard(this.#lockOf(generation));
    }
  }

  /** Deletes the build lock if nothing else is left in the entry. Its holder must not change the entry afterwards. */
  async removeIfEmpty(): Promise<void> {
    if ((await childrenOf(this.path)).length <= 1) await remove(this.#buildLock);
  }
}
