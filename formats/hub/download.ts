import { createHash } from "node:crypto";
import { createReadStream, existsSync, statSync } from "node:fs";
import { sumOf } from "../../base/array.ts";
import { messageOf, RunError } from "../../base/errors.ts";
import type { Reporter } from "../../base/reporter.ts";
import type { HubAddress } from "./address.ts";
import type { RepositoryCache } from "./cache.ts";
import { NetworkError, withRetries } from "./http.ts";
import { type FileMetadata, requestFile } from "./remote.ts";
import type { HubSettings } from "./settings.ts";

/** Where files come from, and the snapshot that they go into. */
export interface Source {
  readonly settings: HubSettings;
  readonly reporter: Reporter;
  readonly cache: RepositoryCache;
  readonly address: HubAddress;
  readonly commit: string;
}

/** A file to fetch. */
export interface RemoteFile {
  readonly file: string;
  readonly metadata: FileMetadata;
}

interface Download extends Source, RemoteFile {
  /** Is called with the number of the file's bytes that have arrived so far. */
  onProgress(bytes: number): void;
}

/** Downloads files into the cache, and resumes broken downloads. With `showProgress` they share one display. */
export async function download(source: Source, files: readonly RemoteFile[], showProgress: boolean): Promise<void> {
  const { reporter, cache, address, commit } = source;
  const sizes = files.map(({ metadata }) => metadata.size ?? 0);
  const reportedBytes = files.map((file, i) => {
    const partial = statSync(partialPathOf(cache, blobKeyOf(commit, file)), { throwIfNoEntry: false });
    return Math.min(sizes[i], partial?.size ?? 0);
  });
  const total = sumOf(sizes, (bytes) => bytes);
  const done = sumOf(reportedBytes, (bytes) => bytes);
  if (showProgress && total === 0) reporter.info(`Downloading ${address.id}.`);
  using progress = showProgress && total > 0
    ? reporter.progress(`download ${address.id}`, total, { done, unit: "bytes" })
    : undefined;
  for (const [i, file] of files.entries()) {
    const onProgress = (bytes: number): void => {
      const newBytes = Math.min(bytes, sizes[i]) - reportedBytes[i];
      if (newBytes <= 0) return;
      reportedBytes[i] += newBytes;
      progress?.advance(newBytes);
    };
    await downloadOnce({ ...source, ...file, onProgress });
    onProgress(sizes[i]);
  }
}

/** Gives the name of a file's lock and partial download: its hash or, if the hub states none, a hash of its name. */
function blobKeyOf(commit: string, { file, metadata }: RemoteFile): string {
  return metadata.hash ?? createHash("sha256").update(`${commit}/${file}`).digest("hex");
}

function partialPathOf(cache: RepositoryCache, key: string): string {
  return `${cache.blobPath(key)}.incomplete`;
}

/** Downloads a file under a lock, so that only one of several processes that want it does the work. */
async function downloadOnce(job: Download): Promise<void> {
  const { cache, commit, file } = job;
  const key = blobKeyOf(commit, job);
  using lock = cache.openLock(key);
  await takeLock(job, lock);
  if (cache.has(commit, file)) return;
  let blob = cache.blobPath(key);
  if (!existsSync(blob)) {
    const partial = partialPathOf(cache, key);
    const hash = await fetchChecked(job, partial);
    blob = cache.blobPath(hash);
    await Deno.rename(partial, blob);
  }
  cache.link(commit, file, blob);
}

async function takeLock({ settings, reporter, file }: Download, lock: Deno.FsFile): Promise<void> {
  try {
    if (await lock.tryLock(true)) return;
    reporter.info(`Waiting for another process that is downloading ${file}.`);
    await lock.lock(true);
  } catch (error) {
    throw new RunError(
      `The file system of the cache ${settings.cache} gives no file locks, which a download needs: ` +
        `${messageOf(error)}. Set HF_HUB_CACHE to a folder on one that does. Lustre needs the mount option flock, ` +
        "and NFS its lock service.",
    );
  }
}

/** Completes the file `partial` and returns its hash. Damaged content is fetched once more from the start. */
async function fetchChecked(job: Download, partial: string): Promise<string> {
  const { settings, reporter, address, file, metadata } = job;
  for (let round = 0; round < 2; round++) {
    {
      using output = await Deno.open(partial, { create: true, write: true });
      await withRetries(settings, reporter, () => fetchRest(job, output), () => output.statSync().size);
      await output.sync();
    }
    const { size } = await Deno.stat(partial);
    const isSha1 = metadata.hash?.length === 40;
    const hashes = await hashesOf(partial, isSha1 ? size : undefined);
    const hash = metadata.hash ?? hashes[0];
    if (size === (metadata.size ?? size) && hashes.includes(hash)) return hash;
    await Deno.remove(partial);
    if (round === 0) reporter.warn(`${file} arrived damaged. Downloading it again.`);
  }
  throw new RunError(
    `${file} of ${address.id} arrived twice with another size or hash than ${settings.endpoint} states. ` +
      "Check HF_ENDPOINT and any proxy on the way.",
  );
}

/** Requests the bytes that `output` still lacks, and appends them. It starts over if the server cannot resume. */
async function fetchRest(job: Download, output: Deno.FsFile): Promise<void> {
  const { settings, address, file, metadata, onProgress } = job;
  let done = (await output.stat()).size;
  if (metadata.size !== undefined && done >= metadata.size) return;
  using reply = await requestFile(settings, address, file, done);
  if (reply.status !== 206 || !reply.headers.get("content-range")?.startsWith(`bytes ${done}-`)) {
    done = 0;
    await output.truncate(0);
    if (reply.status !== 200) throw new NetworkError(`The hub cannot resume ${file}.`);
  }
  await output.seek(done, Deno.SeekMode.Start);
  const total = metadata.size ?? done + Number(reply.headers.get("content-length"));
  for await (const chunk of reply.chunks()) {
    let written = 0;
    while (written < chunk.length) written += output.writeSync(chunk.subarray(written));
    done += chunk.length;
    onProgress(done);
    if (metadata.size !== undefined && done > metadata.size) return;
  }
  if (done < total) throw new NetworkError(`${file} broke off after ${done} of ${total} bytes.`);
}

/** Gives a file's SHA-256. With `gitSize` it gives Git's SHA-1 instead, and the plain SHA-1 that some mirrors use. */
async function hashesOf(path: string, gitSize: number | undefined): Promise<string[]> {
  const hashes = gitSize === undefined
    ? [createHash("sha256")]
    : [createHash("sha1").update(`blob ${gitSize}\0`), createHash("sha1")];
  for await (const chunk of createReadStream(path, { highWaterMark: 1 << 20 })) {
    for (const hash of hashes) hash.update(chunk);
  }
  return hashes.map((hash) => hash.digest("hex"));
}
