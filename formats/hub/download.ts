import { createHash } from "node:crypto";
import { createReadStream, existsSync, statSync } from "node:fs";
import { sumOf } from "../../base/array.ts";
import { RunError } from "../../base/errors.ts";
import type { Reporter } from "../../base/reporter.ts";
import type { HubAddress } from "./address.ts";
import type { RepositoryCache } from "./cache.ts";
import { NetworkError, withRetries } from "./http.ts";
import { type FileFacts, requestFile } from "./remote.ts";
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
export interface Wanted {
  readonly file: string;
  readonly facts: FileFacts;
}

interface Download extends Source, Wanted {
  /** Is told how many of the file's bytes are there. */
  reached(bytes: number): void;
}

/** Downloads files into the cache, going on from broken attempts. If `shown`, they share one progress display. */
export async function download(source: Source, files: readonly Wanted[], shown: boolean): Promise<void> {
  const { reporter, cache, address, commit } = source;
  const sizes = files.map(({ facts }) => facts.size ?? 0);
  const counted = files.map((wanted, i) =>
    Math.min(sizes[i], statSync(partialOf(cache, keyOf(commit, wanted)), { throwIfNoEntry: false })?.size ?? 0)
  );
  const [total, done] = [sizes, counted].map((bytes) => sumOf(bytes, (each) => each));
  if (shown && total === 0) reporter.info(`Downloading ${address.id}.`);
  using progress = shown && total > 0
    ? reporter.progress(`download ${address.id}`, total, { done, unit: "bytes" })
    : undefined;
  for (const [i, wanted] of files.entries()) {
    const reached = (bytes: number): void => {
      const gain = Math.min(bytes, sizes[i]) - counted[i];
      if (gain <= 0) return;
      counted[i] += gain;
      progress?.advance(gain);
    };
    await downloadOnce({ ...source, ...wanted, reached });
    reached(sizes[i]);
  }
}

/** The name of a file's lock and of its unfinished content. */
function keyOf(commit: string, { file, facts }: Wanted): string {
  return facts.hash ?? createHash("sha256").update(`${commit}/${file}`).digest("hex");
}

function partialOf(cache: RepositoryCache, key: string): string {
  return `${cache.blobPath(key)}.incomplete`;
}

/** Of several processes that want a file, only one downloads it. */
async function downloadOnce(job: Download): Promise<void> {
  const { cache, commit, file } = job;
  const key = keyOf(commit, job);
  using lock = cache.openLock(key);
  if (!await lock.tryLock(true)) {
    job.reporter.info(`Waiting for another process that is downloading ${file}.`);
    await lock.lock(true);
  }
  if (cache.has(commit, file)) return;
  let blob = cache.blobPath(key);
  if (!existsSync(blob)) {
    const partial = partialOf(cache, key);
    blob = cache.blobPath(await fetchChecked(job, partial));
    await Deno.rename(partial, blob);
  }
  cache.link(commit, file, blob);
}

/** Completes the file `partial` and returns its hash. Damaged content is fetched once more from the start. */
async function fetchChecked(job: Download, partial: string): Promise<string> {
  const { settings, reporter, address, file, facts } = job;
  for (let round = 0; round < 2; round++) {
    {
      using output = await Deno.open(partial, { create: true, write: true });
      await withRetries(settings, reporter, () => fetchRest(job, output), () => output.statSync().size);
      await output.sync();
    }
    const { size } = await Deno.stat(partial);
    const hashes = await hashesOf(partial, facts.hash?.length === 40 ? size : undefined);
    const hash = facts.hash ?? hashes[0];
    if (size === (facts.size ?? size) && hashes.includes(hash)) return hash;
    await Deno.remove(partial);
    if (round === 0) reporter.warn(`${file} arrived damaged. Downloading it again.`);
  }
  throw new RunError(
    `${file} of ${address.id} arrived twice with another size or hash than ${settings.endpoint} states. ` +
      "Check HF_ENDPOINT and any proxy on the way.",
  );
}

/** Appends what `output` lacks. */
async function fetchRest({ settings, address, file, facts, reached }: Download, output: Deno.FsFile): Promise<void> {
  let done = (await output.stat()).size;
  if (facts.size !== undefined && done >= facts.size) return;
  using reply = await requestFile(settings, address, file, done);
  if (reply.status !== 206 || !reply.headers.get("content-range")?.startsWith(`bytes ${done}-`)) {
    await output.truncate(done = 0);
    if (reply.status !== 200) throw new NetworkError(`The hub cannot resume ${file}.`);
  }
  await output.seek(done, Deno.SeekMode.Start);
  const total = facts.size ?? done + Number(reply.headers.get("content-length"));
  for await (const chunk of reply.chunks()) {
    for (let written = 0; written < chunk.length;) written += output.writeSync(chunk.subarray(written));
    reached(done += chunk.length);
    if (facts.size !== undefined && done > facts.size) return;
  }
  if (done < total) throw new NetworkError(`${file} broke off after ${done} of ${total} bytes.`);
}

/** The file's SHA-256 or, given `gitSize`, its SHA-1 both as Git takes it and plain, as some mirrors do. */
async function hashesOf(path: string, gitSize: number | undefined): Promise<string[]> {
  const hashes = gitSize === undefined
    ? [createHash("sha256")]
    : [createHash("sha1").update(`blob ${gitSize}\0`), createHash("sha1")];
  for await (const chunk of createReadStream(path, { highWaterMark: 1 << 20 })) {
    for (const hash of hashes) hash.update(chunk);
  }
  return hashes.map((hash) => hash.digest("hex"));
}
