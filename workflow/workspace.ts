import { join } from "node:path";
import { sumOf } from "../base/array.ts";
import type { Reporter } from "../base/reporter.ts";
import { canonicalJson, type Json } from "../formats/json.ts";
import { remove, removeAllBut, syncFile, syncFolder } from "./disk.ts";
import { type Checkpoint, type Entry, type Journal, type Manifest, newGeneration } from "./entry.ts";
import { digestOf, type FileDigest, findDamage } from "./hashing.ts";
import { peakMemory } from "./memory.ts";
import type { KeyMaterial } from "./key.ts";
import { writeRecord } from "./records.ts";

/** Writes one file at the path that it is given. The writer of a large file states its size in `bytes`. */
export type FileWriter = ((path: string) => Promise<void>) & { readonly bytes?: number };

/**
 * Where a running stage writes. File names are plain names, without folders. `State` is what the stage keeps in its
 * checkpoints, as plain JSON. A step is given a `Workspace<never>`, which TypeScript accepts for any `State`.
 */
export interface Workspace<State = unknown> {
  /**
   * Writes an output. Once this resolves, the file survives an interruption. With `aside`, it resolves as soon as the
   * writer has, and the file is hashed and synced in the background. A checkpoint waits for that, and so does the
   * next output, unless it is small and written aside too. Such outputs may be recorded in any order.
   */
  write(name: string, writer: FileWriter, options?: { aside?: boolean }): Promise<void>;
  /** Whether an output was written by this run, or was kept from an interrupted one and has been verified. */
  has(name: string): boolean;
  /** Where an output is, now and in the finished artifact. */
  path(name: string): string;
  /**
   * Replaces the last checkpoint atomically. A large checkpoint is skipped if too little work was done since the last
   * one. A checkpoint's files are not outputs: they are removed by the next checkpoint, or when the stage ends.
   */
  checkpoint(state: State, files?: Readonly<Record<string, FileWriter>>): Promise<void>;
  /** The checkpoint of an interrupted run, if it and every output written before it are intact. */
  readonly resumed: { readonly state: State; path(name: string): string } | undefined;
  /** A folder for spill files, emptied at the start and at the end. */
  readonly scratch: string;
}

const SCRATCH = "scratch";
/** Outputs are written in this folder, and moved into the generation once they are complete. */
const INCOMING = "incoming";

function fileIn(folder: string, name: string): string {
  if (/^\.{0,2}$|[/\\]/.test(name)) throw new RangeError(`"${name}" is not a plain file name.`);
  return join(folder, name);
}

/**
 * Checkpoints are synced to disk only once the stage has run this long. An unsynced checkpoint survives a crash of the
 * process. Only a power failure can damage it, and redoing a minute costs less than waiting for the disk at each block.
 */
const SYNC_AFTER_SECONDS = 60;

/**
 * A checkpoint of at least `bytes` is large. The next one waits for at least `seconds`, and until the stage has worked
 * `workPerWrite` times as long as the write took, so checkpoints cost at most about 5% of the time. Before the first
 * one, the time of a write is estimated from `bytesPerSecond`.
 */
export const LARGE_CHECKPOINT = { bytes: 16 * 2 ** 20, seconds: 10, workPerWrite: 20, bytesPerSecond: 5e8 };

/** Up to `count` files of at most `bytes` are committed at once, because their time goes into waiting for the disk. */
const SMALL_OUTPUTS = { count: 16, bytes: 16 * 2 ** 20 };

/** Hashes a file and, with `sync`, flushes it to disk at the same time. */
async function hashAndSync(path: string, sync = true): Promise<FileDigest> {
  const hashing = digestOf(path);
  const syncing = sync ? syncFile(path) : undefined;
  await Promise.all([hashing, syncing]);
  return hashing;
}

/** Reads the journal of an interrupted run, and drops from it the outputs and the checkpoint that are damaged. */
async function verifiedJournal(entry: Entry, reporter: Reporter): Promise<Journal | undefined> {
  const journal = await entry.journal();
  const warn = (fault: string): void =>
    reporter.warn(`The unfinished work of ${entry.label} is damaged (${fault}); what depends on it is recomputed.`);
  if (journal === "damaged") warn("its journal is unreadable");
  if (typeof journal !== "object") return undefined;
  // A run that died just after its manifest leaves the journal of a generation that others may be reading.
  using exclusiveLock = await entry.tryExclude(journal.generation);
  if (exclusiveLock === undefined) return undefined;

  const damage = await findDamage(entry.folderOf(journal.generation), journal.files);
  const files = Object.fromEntries(Object.entries(journal.files).filter(([name]) => !damage.has(name)));
  const faults = [...damage.values()];
  let { checkpoint } = journal;
  if (checkpoint !== undefined) {
    const checkpointDamage = await findDamage(join(entry.workPath, checkpoint.folder), checkpoint.files);
    faults.push(...checkpointDamage.values());
    const outputsAreIntact = Object.entries(checkpoint.outputs).every(([name, old]) =>
      files[name]?.sha256 === old.sha256
    );
    if (checkpointDamage.size > 0 || !outputsAreIntact) checkpoint = undefined;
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
  readonly #initialJournal: Journal;
  readonly #startTime = performance.now();
  readonly #files: Map<string, FileDigest>;
  #checkpoint: Checkpoint | undefined;
  /** The earliest `performance.now()` for the next checkpoint. It is undefined until one has been written. */
  #nextCheckpointTime: number | undefined;
  /** The commits of outputs that are under way, and those that have failed. */
  readonly #commits = new Set<Promise<void>>();
  #lastJournalUpdate: Promise<unknown> = Promise.resolve();
  /** The update of the journal that has not begun yet, if there is one. */
  #nextJournalUpdate: Promise<void> | undefined;

  private constructor(entry: Entry, start: Journal) {
    this.#entry = entry;
    this.#initialJournal = start;
    this.#folder = entry.folderOf(start.generation);
    this.#files = new Map(Object.entries(start.files));
    this.scratch = join(entry.workPath, SCRATCH);
    const { checkpoint } = start;
    this.#checkpoint = checkpoint;
    if (checkpoint !== undefined) {
      const folder = join(entry.workPath, checkpoint.folder);
      this.resumed = { state: checkpoint.state as never, path: (name) => fileIn(folder, name) };
    }
  }

  /** Prepares the folders, and resumes an interrupted run unless `fresh` is set. The generation `result` is kept. */
  static async start(
    entry: Entry,
    recipe: KeyMaterial,
    reporter: Reporter,
    { fresh, result }: { fresh: boolean; result?: string },
  ): Promise<Build> {
    const journal = fresh ? undefined : await verifiedJournal(entry, reporter);
    await entry.sweep({ result, work: journal?.generation });
    const build = new Build(
      entry,
      journal ?? { recipe, generation: newGeneration(), files: {}, seconds: 0, peakMemoryBytes: 0 },
    );
    await removeAllBut(build.#folder, [...build.#files.keys()]);
    await removeAllBut(entry.workPath, ["journal.json", journal?.checkpoint?.folder ?? ""]);
    for (const folder of [build.#folder, build.scratch, join(entry.workPath, INCOMING)]) {
      await Deno.mkdir(folder, { recursive: true });
    }
    return build;
  }

  get generation(): string {
    return this.#initialJournal.generation;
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
    const isSmall = aside && (await Deno.stat(temporary)).size <= SMALL_OUTPUTS.bytes;
    if (!isSmall || this.#commits.size >= SMALL_OUTPUTS.count) await Promise.all(this.#commits);
    const committed = this.#commitOutput(name, temporary);
    if (!aside) return await committed;
    this.#commits.add(committed);
    // A failure is thrown where the commits are next awaited, and must not count as unhandled until then.
    committed.then(() => this.#commits.delete(committed), () => {});
  }

  /** Moves a written file into the generation, and records it in the journal. */
  async #commitOutput(name: string, temporary: string): Promise<void> {
    const digest = await hashAndSync(temporary);
    await Deno.rename(temporary, this.path(name));
    await syncFolder(this.#folder);
    this.#files.set(name, digest);
    await this.#updateJournal();
  }

  async checkpoint(state: unknown, writers: Readonly<Record<string, FileWriter>> = {}): Promise<void> {
    canonicalJson(state); // Refuses a state that would come back changed.
    const began = performance.now();
    if (began < (this.#nextCheckpointTime ?? this.#firstCheckpointTime(writers))) return;
    await Promise.all(this.#commits);
    const snapshot: Json = JSON.parse(JSON.stringify(state));
    const outputs = Object.fromEntries(this.#files);
    const folder = `checkpoint-${newGeneration()}`;
    const path = join(this.#entry.workPath, folder);
    const files: Record<string, FileDigest> = {};
    await Deno.mkdir(path);
    try {
      for (const [name, writer] of Object.entries(writers)) {
        await writer(fileIn(path, name));
        const sync = this.#outputs().seconds > SYNC_AFTER_SECONDS;
        files[name] = await hashAndSync(fileIn(path, name), sync);
      }
    } catch (error) {
      await remove(path);
      throw error;
    }
    await syncFolder(path);
    const previous = this.#checkpoint;
    this.#checkpoint = { state: snapshot, folder, files, outputs };
    await this.#updateJournal();
    if (previous !== undefined) await remove(join(this.#entry.workPath, previous.folder));
    const ended = performance.now();
    const isLarge = sumOf(Object.values(files), ({ bytes }) => bytes) >= LARGE_CHECKPOINT.bytes;
    const pause = Math.max(1000 * LARGE_CHECKPOINT.seconds, LARGE_CHECKPOINT.workPerWrite * (ended - began));
    this.#nextCheckpointTime = isLarge ? ended + pause : 0;
  }

  /** Gives the earliest `performance.now()` for the first checkpoint, from the sizes that its writers state. */
  #firstCheckpointTime(writers: Readonly<Record<string, FileWriter>>): number {
    const expectedBytes = sumOf(Object.values(writers), ({ bytes = 0 }) => bytes);
    if (expectedBytes < LARGE_CHECKPOINT.bytes) return this.#startTime;
    const { workPerWrite, bytesPerSecond } = LARGE_CHECKPOINT;
    return this.#startTime + 1000 * workPerWrite * expectedBytes / bytesPerSecond;
  }

  /** Writes the journal, after any update that is under way. All callers that wait for that update share the next. */
  #updateJournal(): Promise<void> {
    this.#nextJournalUpdate ??= this.#lastJournalUpdate.then(() => {
      this.#nextJournalUpdate = undefined;
      return writeRecord(this.#entry.journalPath, { ...this.#outputs(), checkpoint: this.#checkpoint });
    });
    this.#lastJournalUpdate = this.#nextJournalUpdate.catch(() => {});
    return this.#nextJournalUpdate;
  }

  #outputs(): Omit<Manifest, "summary"> {
    return {
      recipe: this.#initialJournal.recipe,
      generation: this.generation,
      files: Object.fromEntries([...this.#files].sort(([a], [b]) => (a < b ? -1 : 1))),
      seconds: this.#initialJournal.seconds + (performance.now() - this.#startTime) / 1000,
      peakMemoryBytes: Math.max(this.#initialJournal.peakMemoryBytes, peakMemory()),
    };
  }

  /** Makes the outputs the entry's result. Returns the manifest as a later run will read it. */
  async finish(summary: unknown): Promise<Manifest> {
    canonicalJson({ summary }); // Refuses a summary that would come back changed.
    await Promise.all(this.#commits);
    await this.#lastJournalUpdate;
    await remove(this.scratch);
    const manifest = { ...this.#outputs(), summary };
    await writeRecord(this.#entry.manifestPath, manifest);
    await this.#entry.sweep({ result: this.generation });
    return JSON.parse(JSON.stringify(manifest));
  }

  /** After a failure, frees the space of everything that the next run cannot use. */
  async abandon(): Promise<void> {
    await Promise.allSettled(this.#commits);
    await this.#lastJournalUpdate;
    const manifest = await this.#entry.manifest();
    const journal = await this.#entry.journal();
    await this.#entry.sweep({
      result: typeof manifest === "object" ? manifest.generation : undefined,
      work: typeof journal === "object" ? journal.generation : undefined,
    });
    for (const name of [SCRATCH, INCOMING]) await remove(join(this.#entry.workPath, name));
    await this.#entry.removeIfEmpty();
  }
}
