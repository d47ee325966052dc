import { createHash } from "node:crypto";
import { join } from "node:path";
import { RunError } from "../base/errors.ts";
import { HalvesScan } from "../formats/floats.ts";
import { ifPresent } from "./disk.ts";

/** What identifies a file's contents. */
export interface FileDigest {
  readonly sha256: string;
  readonly bytes: number;
}

/** The digests of a folder's files, by name. */
export type Digests = Readonly<Record<string, FileDigest>>;

/** A file to hash. If it is `scanned`, the same pass also does a `HalvesScan`, so that weights need only one reading. */
export interface HashRequest {
  readonly path: string;
  readonly scanned?: boolean;
}

/** A file's digest and, if it was scanned, the result of that. */
export interface HashResult {
  readonly digest: FileDigest;
  readonly finiteFrom?: number;
}

/** What the hashing thread sends back. */
export type HashMessage = { advance: number } | { result: HashResult } | { failure: string };

/** From this size on a file is hashed on a thread of its own. Below it, starting one costs more than it saves. */
export const THREAD_BYTES = 128 * 2 ** 20;

const CHUNK_BYTES = 2 ** 20;
const PARALLEL_FILES = Math.min(4, navigator.hardwareConcurrency);

/** The SHA-256 of a text, in hex. */
export function sha256(text: string): string {
  return createHash("sha256").update(text).digest("hex");
}

/** The work of a `HashRequest`, which takes the file chunk by chunk. */
export class RunningHash {
  readonly #hash = createHash("sha256");
  readonly #scan: HalvesScan | undefined;
  #bytes = 0;

  constructor({ scanned }: HashRequest) {
    this.#scan = scanned ? new HalvesScan() : undefined;
  }

  add(chunk: Uint8Array): void {
    this.#hash.update(chunk);
    this.#scan?.add(chunk);
    this.#bytes += chunk.length;
  }

  finish(): HashResult {
    return { digest: { sha256: this.#hash.digest("hex"), bytes: this.#bytes }, finiteFrom: this.#scan?.finiteFrom };
  }
}

/** Hashes a file on this thread, in constant memory. The next chunk is read while the last is hashed. */
async function hashHere(request: HashRequest, advance?: (bytes: number) => void): Promise<HashResult> {
  using file = await Deno.open(request.path);
  const hash = new RunningHash(request);
  // Most files in a store are far smaller than a chunk. One that tells no size may still have contents.
  const chunkBytes = Math.min(file.statSync().size || CHUNK_BYTES, CHUNK_BYTES);
  let chunk = new Uint8Array(chunkBytes);
  let nextChunk = new Uint8Array(chunkBytes);
  let count = await file.read(chunk);
  while (count !== null) {
    const nextRead = file.read(nextChunk);
    hash.add(chunk.subarray(0, count));
    advance?.(count);
    count = await nextRead;
    [chunk, nextChunk] = [nextChunk, chunk];
  }
  return hash.finish();
}

/** Hashes files of any size. It keeps its threads until it is disposed, since starting one takes as long as hashing 70 MB. */
export class Hasher implements Disposable {
  readonly #idleWorkers: Worker[] = [];

  /** Several calls may run at once. `advance` is called with the number of bytes that have just been hashed. */
  async hash(request: HashRequest, advance?: (bytes: number) => void): Promise<HashResult> {
    if ((await Deno.stat(request.path)).size < THREAD_BYTES) return hashHere(request, advance);
    const worker = this.#idleWorkers.pop() ??
      new Worker(new URL("./hashing_worker.ts", import.meta.url), { type: "module" });
    const { promise, resolve, reject } = Promise.withResolvers<HashResult>();
    worker.onmessage = ({ data }: MessageEvent<HashMessage>): void => {
      if ("advance" in data) advance?.(data.advance);
      else if ("result" in data) resolve(data.result);
      else reject(new RunError(`Cannot hash ${request.path}: ${data.failure}`));
    };
    worker.postMessage(request);
    return promise.finally(() => this.#idleWorkers.push(worker));
  }

  /** Every call of `hash` must have ended. */
  [Symbol.dispose](): void {
    for (const worker of this.#idleWorkers.splice(0)) worker.terminate();
  }
}

/** Hashes one file of any size. */
export async function digestOf(path: string): Promise<FileDigest> {
  using hasher = new Hasher();
  return (await hasher.hash({ path })).digest;
}

/** Says how a file differs from its digest, or gives undefined if it is intact. */
async function faultOf(path: string, expected: FileDigest): Promise<string | undefined> {
  const info = await ifPresent(Deno.stat(path));
  if (!info?.isFile) return "is missing";
  if (info.size !== expected.bytes) return `has ${info.size} bytes instead of ${expected.bytes}`;
  return (await digestOf(path)).sha256 === expected.sha256 ? undefined : "does not match its checksum";
}

/** Reads every file of `files` in `folder`, and gives for each damaged one a phrase such as "a.npy is missing". */
export async function findDamage(folder: string, files: Digests): Promise<Map<string, string>> {
  const damage = new Map<string, string>();
  await forEachFile(Object.entries(files), async ([name, expected]) => {
    const fault = await faultOf(join(folder, name), expected);
    if (fault !== undefined) damage.set(name, `${name} ${fault}`);
  });
  return damage;
}

/** Runs a task for each of some files, a few at a time. After a failure it starts no more, and lets the others end. */
export async function forEachFile<File>(files: readonly File[], task: (file: File) => Promise<void>): Promise<void> {
  const queue = [...files];
  const errors: unknown[] = [];
  const takeQueuedFiles = async (): Promise<void> => {
    while (queue.length > 0 && errors.length === 0) await task(queue.shift()!).catch((error) => errors.push(error));
  };
  await Promise.all(Array.from({ length: PARALLEL_FILES }, takeQueuedFiles));
  if (errors.length > 0) throw errors[0];
}
