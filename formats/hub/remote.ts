import { Buffer } from "node:buffer";
import { RunError } from "../../base/errors.ts";
import { isRecord } from "../../base/records.ts";
import { COMMIT, filePath, type HubAddress } from "./address.ts";
import { type Reply, request } from "./http.ts";
import { refusal } from "./refusals.ts";
import type { HubSettings } from "./settings.ts";

/** What the hub says of a file. Mirrors leave out any of the optional parts. */
export interface FileMetadata {
  readonly exists: boolean;
  readonly commit?: string;
  readonly size?: number;
  /** Git's SHA-1 of a small file, or the SHA-256 of a large one. */
  readonly hash?: string;
}

/** A longer answer of the hub's API is ignored, which bounds the memory that a faulty server can take. */
const MAX_ANSWER_BYTES = 64 << 20;

/** Asks whether a file exists, without downloading it. */
export async function describeFile(settings: HubSettings, address: HubAddress, file: string): Promise<FileMetadata> {
  using head = await request(settings, "HEAD", filePath(address, file));
  // A mirror may redirect to storage whose signed URL is valid only for GET.
  const needsGet = head.redirectHost !== undefined && [403, 405].includes(head.status);
  using get = needsGet ? await request(settings, "GET", filePath(address, file)) : undefined;
  const reply = get ?? head;
  const { status, headers } = reply;
  const commit = headers.get("x-repo-commit")?.match(COMMIT)?.[0];
  if (status === 404 && (headers.get("x-error-code") ?? "EntryNotFound") === "EntryNotFound") {
    return { exists: false, commit };
  }
  if (status !== 200 && !(status < 400 && headers.has("x-linked-etag"))) throw refusal(settings, address, reply);
  if (status === 200 && commit === undefined && headers.get("content-type")?.startsWith("text/html")) {
    throw new RunError(
      `${
        reply.redirectHost ?? settings.endpoint
      } answers with a web page in place of ${file}, as a network's login or ` +
        "a proxy's notice does. Open it in a browser, and check HF_ENDPOINT.",
    );
  }
  // The length and ETag of a redirect describe the redirect, and not the file.
  const contentHeader = (name: string): string | null => status === 200 ? headers.get(name) : null;
  const size = (headers.get("x-linked-size") ?? contentHeader("content-length"))?.match(/^[1-9]\d*$/)?.[0];
  // A plain web server's ETag is no hash of the content, however it looks.
  const tag = headers.get("x-linked-etag") ?? (commit === undefined ? null : contentHeader("etag"));
  const hash = tag?.match(/^(?:W\/)?"?([0-9a-f]{40}|[0-9a-f]{64})"?$/)?.[1];
  return { exists: true, commit, size: size === undefined ? undefined : Number(size), hash };
}

/** Asks the hub's API for the commit of a revision. Undefined if the API does not know it, or there is no API. */
export async function askCommit(settings: HubSettings, address: HubAddress): Promise<string | undefined> {
  const { kind, id, revision } = address;
  using reply = await request(settings, "GET", `/api/${kind}s/${id}/revision/${encodeURIComponent(revision)}`);
  if (reply.status !== 200) return undefined;
  const answer = await jsonOf(reply);
  return isRecord(answer) ? String(answer.sha).match(COMMIT)?.[0] : undefined;
}

/** Reads a reply's body until it ends, or until at least `length` bytes have come. */
async function firstBytesOf(reply: Reply, length: number): Promise<Buffer> {
  const chunks: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of reply.chunks()) {
    chunks.push(chunk);
    size += chunk.length;
    if (size >= length) break;
  }
  return Buffer.concat(chunks);
}

/** Parses a reply's body, or gives undefined if it is too long or not JSON. */
export async function jsonOf(reply: Reply): Promise<unknown> {
  const body = await firstBytesOf(reply, MAX_ANSWER_BYTES);
  if (body.length >= MAX_ANSWER_BYTES) return undefined;
  try {
    return JSON.parse(body.toString());
  } catch {
    return undefined;
  }
}

/** Gives the first `length` bytes of a file, or fewer if it is shorter. The rest is not waited for. */
export async function requestStart(
  settings: HubSettings,
  address: HubAddress,
  file: string,
  length: number,
): Promise<Uint8Array> {
  using reply = await request(settings, "GET", filePath(address, file), { range: `bytes=0-${length - 1}` });
  if (reply.status === 416) return new Uint8Array();
  if (reply.status !== 200 && reply.status !== 206) throw refusal(settings, address, reply);
  return (await firstBytesOf(reply, length)).subarray(0, length);
}

/** Requests a file from byte `offset` on. The status is 206, 200 for the whole file, or 416 for an offset past it. */
export async function requestFile(
  settings: HubSettings,
  address: HubAddress,
  file: string,
  offset: number,
): Promise<Reply> {
  const reply = await request(settings, "GET", filePath(address, file), offset ? { range: `bytes=${offset}-` } : {});
  if ([200, 206, 416].includes(reply.status)) return reply;
  using refused = reply;
  throw refusal(settings, address, refused);
}
