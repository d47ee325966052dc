import { join } from "node:path";
import { sumOf } from "../base/array.ts";
import type { Reporter } from "../base/reporter.ts";
import { canonicalJson, type Json } from "../formats/json.ts";
import { remove, removeAllBut, syncFile, syncFolder } from "./disk.ts";
import { type Checkpoint, type Entry, type Journal, type Manifest, newGeneration } from "./entry.ts";
import { digestOf, type FileDigest, findDamage } from "./hashing.ts";
import { peakMemory } from "./memory.ts";
import type { Recipe } from "./recipe.ts";
import { writeRecord } from "./records.ts";

/** Writes one file at the path that it is given. A large one says how many `bytes` it will have. */
export type FileWriter = ((path: string) => Promise<void>) & { readonly bytes?: number };

/**
 * Where a running stage writes. File names are plain names, without folders. `State` is what the stage keeps in its
 * checkpoints, as plain JSON. A step is given a `Workspace<never>`, which passes for one of the state that it declares.
 */
export interface Workspace<State = unknown> {
  /**
   * Writes an output. Once this resolves, the file survives an interruption. With `aside`, it resolves when the writer
   * has, and the file is hashed and synced while the stage goes on: by the next output or checkpoint at the latest.
   */
  write(name: string, writer: FileWriter, options?: { aside?: boolean }): Promise<void>;
  /** Whether an output was written by this run, or was kept from an interrupted one and has been verified. */
  has(name: string): boolean;
  /** Where an output is, now and in the finished artifact. */
  path(name: string): string;
  /**
   * Replaces the last checkpoint in one step, unless it is large and the work since then is not worth its cost. Its
   * files are not outputs: they go with the next one, or at the end.
   */
  checkpoint(state: State, files?: Readonly<Record<string, FileWriter>>): Promise<void>;
  /** The checkpoint of an interrupted run, if it and every output written before it are intact. */
  readonly resumed: { readonly state: State; path(name: string): string } | undefined;
  /** A folder for spill files, emptied at the start and at the end. */
  readonly scratch: string;
}

const SCRATCH = "scratch";
const INCOMING = "incoming";

function fileIn(folder: string, name: string): string {
  if (/^\.{0,2}$|[/\\]/.test(name)) throw new RangeError(`"${name}" is not a plain file name.`);
  return join(folder, name);
}

/**
 * A checkpoint is synced once the stage has run this long. An unsynced one outlives its process; only a power failure
 * can damage it, which its hash reveals, and which then costs less than waiting for the disk at every block.
 */
const SYNC_AFTER_SECONDS = 60;

/**
 * A checkpoint of this many bytes stands for at least so many seconds, and is written only once the work at risk has
 * taken `worth` times as long as writing it. Until one has been timed, that goes by `bytesPerSecond`.
 */
export const LARGE_CHECKPOINT = { bytes: 16 * 2 ** 20, seconds: 10, worth: 20, bytesPerSecond: 5e8 };

/** Hashes a file while the disk takes it. */
async function hashAndSync(path: string, sync = true): Promise<FileDigest> {
  const [digest] = await Promise.all([digestOf(path), sync && syncFile(path)]);
  return digest;
}

/** The part of an interrupted run's journal that is still true of the files. */
async function verifiedJournal(entry: Entry, reporter: Reporter): Promise<Journal | undefined> {
  const journal = await entry.journal();
  const warn = (fault: string): void =>
    reporter.warn(`The unfinished work of ${entry.label} is damaged (${fault}); what depends on it is recomputed.`);
  if (journal === "damaged") warn("its journal is unreadable");
  if (typeof journal !== "object") return undefined;
  // A run that died just after its manifest leaves the journal of a generation that others may be reading.
  using unread = await entry.tryExclude(journal.generation);
  if (unread === undefined) return undefined;

  const damage = await findDamage(entry.folderOf(journal.generation), journal.files);
  const files = Object.fromEntries(Object.entries(journal.files).filter(([name]) => !damage.has(name)));
  const faults = [...damage.values()];
  let { checkpoint } = journal;
  if (checkpoint !== undefined) {
    const lost = await findDamage(join(entry.workPath, checkpoint.folder), checkpoint.files);
    faults.push(...lost.values());
    const standsOnOutputs = Object.entries(checkpoint.outputs).every(([name, old]) =>
      files[name]?.sha256 === old.sha256
    );
    if (lost.size > 0 || !standsOnOutputs) checkpoint = undefined;
  }
  if (faults.length > 0) warn(faults[0]);
  return { ...journal, files, checkpoint };
}

/** One run of a stage, under its entry's build lock. The journal on disk only ever names files that are complete. */
export class Build implements Workspace<never> {
  readonly resumed: Workspace<never>["resumed"];
  readonly scratch: string;
  readonly #entry: Entry;
  readonly #folder: string;
  /** What earlier runs left, or an empty journal. */
  readonly #start: Journal;
  readonly #startTime = performance.now();
  readonly #files: Map<string, FileDigest>;
  #checkpoint: Checkpoint | undefined;
  /** By `performance.now()`, once a checkpoint has been written. */
  #nextCheckpointTime: number | undefined;
  #aside: Promise<void> = Promise.resolve();
  #lastSave: Promise<unknown> = Promise.resolve();

  private constructor(entry: Entry, start: Journal) {
    this.#entry = entry;
    this.#start = start;
    this.#folder = entry.folderOf(start.generation);
    this.#files = new Map(Object.entries(start.files));
    const checkpoint = this.#checkpoint = start.checkpoint;
    this.scratch = join(entry.workPath, SCRATCH);
    this.resumed = checkpoint && {
      state: checkpoint.state as never,
      path: (name) => fileIn(join(entry.workPath, checkpoint.folder), name),
    };
  }

  /** Prepares the folders, with what an interrupted run left unless `fresh`. The generation `result` is left alone. */
  static async start(
    entry: Entry,
    recipe: Recipe,
    reporter: Reporter,
    { fresh, result }: { fresh: boolean; result?: string },
  ): Promise<Build> {
    const kept = fresh ? undefined : await verifiedJournal(entry, reporter);
    await entry.sweep({ result, work: kept?.generation });
    const build = new Build(
      entry,
      kept ?? { recipe, generation: newGeneration(), files: {}, seconds: 0, peakMemoryBytes: 0 },
    );
    await removeAllBut(build.#folder, [...build.#files.keys()]);
    await removeAllBut(entry.workPath, ["journal.json", kept?.checkpoint?.folder ?? ""]);
    for (const folder of [build.#folder, build.scratch, join(entry.workPath, INCOMING)]) {
      await Deno.mkdir(folder, { recursive: true });
    }
    return build;
  }

  get generation(): string {
    return this.#start.generation;
  }

  has(name: string): boolean {
    return this.#files.has(name);
  }

  path(name: string): string {
    return fileIn(this.#folder, name);
  }

  async write(name: string, writer: FileWriter, { aside = false } = {}): Promise<void> {
    const temporary = fileIn(join(this.#entry.workPath, INCOMING), name);
    await writer(temporary);
    await this.#aside;
    const secured = this.#secure(name, temporary);
    // A failure is thrown where the file is next waited for.
    if (aside) (this.#aside = secured).catch(() => {});
    else await secured;
  }

  async #secure(name: string, temporary: string): Promise<void> {
    const digest = await hashAndSync(temporary);
    await Deno.rename(temporary, this.path(name));
    await syncFolder(this.#folder);
    await this.#save(() => this.#files.set(name, digest));
  }

  async checkpoint(state: unknown, writers: Readonly<Record<string, FileWriter>> = {}): Promise<void> {
    canonicalJson(state); // Refuses a state that would come back changed.
    const [began, { bytes: large, seconds, worth, bytesPerSecond }] = [performance.now(), LARGE_CHECKPOINT];
    const expected = sumOf(Object.values(writers), ({ bytes = 0 }) => bytes);
    const first = this.#startTime + (expected < large ? 0 : 1000 * worth * expected / bytesPerSecond);
    if (began < (this.#nextCheckpointTime ?? first)) return;
    await this.#aside;
    const snapshot: Json = JSON.parse(JSON.stringify(state));
    const outputs = Object.fromEntries(this.#files);
    const folder = `checkpoint-${newGeneration()}`;
    const path = join(this.#entry.workPath, folder);
    const files: Record<string, FileDigest> = {};
    await Deno.mkdir(path);
    try {
      for (const [name, writer] of Object.entries(writers)) {
        await writer(fileIn(path, name));
        files[name] = await hashAndSync(fileIn(path, name), this.#outputs().seconds > SYNC_AFTER_SECONDS);
      }
    } catch (error) {
      await remove(path);
      throw error;
    }
    await syncFolder(path);
    const previous = await this.#save(() => {
      const replaced = this.#checkpoint;
      this.#checkpoint = { state: snapshot, folder, files, outputs };
      return replaced;
    });
    if (previous !== undefined) await remove(join(this.#entry.workPath, previous.folder));
    const [ended, written] = [performance.now(), sumOf(Object.values(files), ({ bytes }) => bytes)];
    this.#nextCheckpointTime = written < large ? 0 : ended + Math.max(1000 * seconds, worth * (ended - began));
  }

  /** Applies a change and writes the journal, after any save that is under way. */
  #save<T>(change: () => T): Promise<T> {
    const save = this.#lastSave.then(async () => {
      const result = change();
      await writeRecord(this.#entry.journalPath, { ...this.#outputs(), checkpoint: this.#checkpoint });
      return result;
    });
    this.#lastSave = save.catch(() => {});
    return save;
  }

  #outputs(): Omit<Manifest, "summary"> {
    return {
      recipe: this.#start.recipe,
      generation: this.generation,
      files: Object.fromEntries([...this.#files].sort(([a], [b]) => (a < b ? -1 : 1))),
      seconds: this.#start.seconds + (performance.now() - this.#startTime) / 1000,
      peakMemoryBytes: Math.max(this.#start.peakMemoryBytes, peakMemory()),
    };
  }

  /** Makes the outputs the entry's result. Returns the manifest as a later run will read it. */
  async finish(summary: unknown): Promise<Manifest> {
    canonicalJson({ summary }); // Refuses a summary that would come back changed.
    await this.#aside;
    await this.#lastSave;
    await remove(this.scratch);
    const manifest = { ...this.#outputs(), summary };
    await writeRecord(this.#entry.manifestPath, manifest);
    await this.#entry.sweep({ result: this.generation });
    return JSON.parse(JSON.stringify(manifest));
  }

  /** After a failure, frees the space of everything that the next run cannot use. */
  async abandon(): Promise<void> {
    await this.#aside.catch(() => {});
    await this.#lastSave;
    const [manifest, journal] = [await this.#entry.manifest(), await this.#entry.journal()];
    await this.#entry.sweep({
      result: typeof manifest === "object" ? manifest.generation : undefined,
      work: typeof journal === "object" ? journal.generation : undefined,
    });
    for (const name of [SCRATCH, INCOMING]) await remove(join(this.#entry.workPath, name));
    await this.#entry.removeIfEmpty();
  }
}
