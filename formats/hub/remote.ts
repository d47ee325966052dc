import { Buffer } from "node:buffer";
import { InputError, RunError } from "../../base/errors.ts";
import { type Reply, request } from "./http.ts";
import type { HubSettings } from "./settings.ts";

/** A repository on the hub at a branch, a tag or a commit. */
export interface HubAddress {
  readonly kind: "model" | "dataset";
  readonly id: string;
  readonly revision: string;
}

/** What the hub says of a file. Mirrors leave out any of the optional parts. */
export interface FileFacts {
  readonly exists: boolean;
  readonly commit?: string;
  readonly size?: number;
  /** Git's SHA-1 of a small file, or the SHA-256 of a large one. */
  readonly hash?: string;
}

/** A full commit hash. */
export const COMMIT: RegExp = /^[0-9a-f]{40}$/;

const MAX_ANSWER_BYTES = 64 << 20;

/** Asks whether a file exists, without downloading it. */
export async function describeFile(settings: HubSettings, address: HubAddress, file: string): Promise<FileFacts> {
  using reply = await request(settings, "HEAD", filePath(address, file));
  const { status, headers } = reply;
  const commit = headers.get("x-repo-commit")?.match(COMMIT)?.[0];
  if (status === 404 && (headers.get("x-error-code") ?? "EntryNotFound") === "EntryNotFound") {
    return { exists: false, commit };
  }
  if (status >= 400) throw refusal(settings, address, reply);
  const own = (name: string): string | null => status === 200 ? headers.get(name) : null;
  const size = (headers.get("x-linked-size") ?? own("content-length"))?.match(/^[1-9]\d*$/)?.[0];
  // A plain web server's ETag is no hash of the content, however it looks.
  const tag = headers.get("x-linked-etag") ?? (commit === undefined ? null : own("etag"));
  const hash = tag?.match(/^(?:W\/)?"?([0-9a-f]{40}|[0-9a-f]{64})"?$/)?.[1];
  return { exists: true, commit, size: size === undefined ? undefined : Number(size), hash };
}

/** Asks the hub's API for the commit of a revision. Undefined if the API does not know it, or there is no API. */
export async function askCommit(settings: HubSettings, address: HubAddress): Promise<string | undefined> {
  const { kind, id, revision } = address;
  using reply = await request(settings, "GET", `/api/${kind}s/${id}/revision/${encodeURIComponent(revision)}`);
  if (reply.status !== 200) return undefined;
  const chunks: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of reply.chunks()) {
    if ((size += chunk.length) > MAX_ANSWER_BYTES) return undefined;
    chunks.push(chunk);
  }
  try {
    return JSON.parse(Buffer.concat(chunks).toString()).sha.match(COMMIT)?.[0];
  } catch {
    return undefined;
  }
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

/** The error for a repository that the hub does not show. It answers alike for a missing and a private one. */
export function notFound(settings: HubSettings, { kind, id, revision }: HubAddress): InputError {
  const name = revision === "main" ? id : `${id}@${revision}`;
  const access = settings.token() === undefined ? "set HF_TOKEN" : "use a token that may read it";
  return new InputError(
    `There is no folder "${name}", and ${settings.endpoint} has no such ${kind}. ` +
      `Check the spelling; if it is private, ${access}.`,
  );
}

function refusal(settings: HubSettings, address: HubAddress, { status, headers }: Reply): Error {
  const { id, revision } = address;
  const page = settings.endpoint + pagePath(address);
  const code = headers.get("x-error-code");
  const hasToken = settings.token() !== undefined;
  if (code === "RevisionNotFound" && COMMIT.test(revision)) {
    return new InputError(`${id} has no commit ${revision}. If the cache chose it, delete its refs folder for ${id}.`);
  }
  if (code === "RevisionNotFound") {
    return new InputError(`${id} has no revision "${revision}". Name a branch, tag or commit of ${page} after the @.`);
  }
  if (status === 401 && hasToken) {
    return new InputError(`The hub rejects your token for ${id}. Check the name, and set HF_TOKEN to a valid token.`);
  }
  if (code === "RepoNotFound" || status === 404) return notFound(settings, address);
  if (status !== 401 && status !== 403) return new RunError(`${page} answered ${status}. Check HF_ENDPOINT.`);
  const state = code === "GatedRepo" ? "is gated" : "is gated, private or misspelt";
  return new InputError(
    hasToken
      ? `${id} ${state}, and your token has no access to it. Accept its licence at ${page} with the token's account.`
      : `${id} ${state}, and no token is set. Set HF_TOKEN or run "hf auth login".`,
  );
}

function pagePath({ kind, id }: HubAddress): string {
  return kind === "dataset" ? `/datasets/${id}` : `/${id}`;
}

function filePath(address: HubAddress, file: string): string {
  const name = file.split("/").map(encodeURIComponent).join("/");
  return `${pagePath(address)}/resolve/${encodeURIComponent(address.revision)}/${name}`;
}
