/** Asks the hub's API which files a repository has. */
import { RunError } from "../../base/errors.ts";
import { isRecord } from "../../base/records.ts";
import { type HubAddress, staysInside } from "./address.ts";
import { NetworkError, request } from "./http.ts";
import { refusal } from "./refusals.ts";
import { jsonOf } from "./remote.ts";
import type { HubSettings } from "./settings.ts";

/** A file or a folder of a repository. */
export interface TreeEntry {
  /** The path from the repository's top folder. */
  readonly path: string;
  readonly isFolder: boolean;
  /** A file's size, if the server states it. */
  readonly bytes?: number;
}

/** A page has up to 1,000 entries, and a repository up to 100,000 files. A server that sends more pages is faulty. */
const MAX_PAGES = 10_000;

/** Gives the entries in a folder, and with `recursive` those below it too. Undefined if there is no API that tells. */
export async function askTree(
  settings: HubSettings,
  address: HubAddress,
  folder: string,
  recursive = false,
): Promise<TreeEntry[] | undefined> {
  const { kind, id, revision } = address;
  const treePath = `/api/${kind}s/${id}/tree/${[revision, folder].filter(Boolean).map(encodeURIComponent).join("/")}`;
  const entries: TreeEntry[] = [];
  const visited = new Set<string>();
  let page: string | undefined = recursive ? `${treePath}?recursive=true` : treePath;
  while (page !== undefined) {
    if (visited.has(page) || visited.size === MAX_PAGES) {
      throw new RunError(`${settings.endpoint} lists the files of ${id} without an end. Check HF_ENDPOINT.`);
    }
    visited.add(page);
    using reply = await request(settings, "GET", page);
    if (reply.status === 401) throw refusal(settings, address, reply);
    const items = reply.status === 200 ? await jsonOf(reply) : undefined;
    if (!Array.isArray(items)) {
      if (visited.size > 1) throw new NetworkError(`The list of the files of ${id} broke off (${reply.status}).`);
      return reply.headers.get("x-error-code") === "EntryNotFound" ? [] : undefined;
    }
    for (const { path, type, size } of items.filter(isRecord)) {
      if (typeof path !== "string" || !staysInside(path)) continue;
      const bytes = typeof size === "number" ? size : undefined;
      entries.push({ path, isFolder: type === "directory", bytes });
    }
    page = nextPage(settings, reply.headers, treePath);
  }
  return entries;
}

/** Gives the path on the endpoint of the page that a reply links to as its next, if it has one. */
function nextPage({ endpoint }: HubSettings, headers: Headers, treePath: string): string | undefined {
  const link = /<([^<>]*)>[^<]*\brel="?next\b/.exec(headers.get("link") ?? "")?.[1];
  const url = link === undefined ? null : URL.parse(link, endpoint + treePath);
  if (url === null) return undefined;
  // A mirror passes on the links of the hub behind it. Only their cursor is taken, so that no other host is asked.
  return url.href.startsWith(`${endpoint}/`) ? url.href.slice(endpoint.length) : treePath + url.search;
}

/** Gives every file of a repository, or undefined if there is no API that tells. */
export async function askFiles(settings: HubSettings, address: HubAddress): Promise<TreeEntry[] | undefined> {
  const entries = await askTree(settings, address, "", true);
  if (!entries) return undefined;
  // Git has no empty folders, so a mirror that lists one has ignored `recursive`. The loop also sees what it appends.
  for (const { path: folder, isFolder } of entries) {
    if (!isFolder) continue;
    const isInside = ({ path }: TreeEntry): boolean => path.startsWith(`${folder}/`);
    if (entries.some(isInside)) continue;
    const inner = await askTree(settings, address, folder);
    if (!inner) return undefined;
    entries.push(...inner.filter(isInside));
  }
  return entries.filter(({ isFolder }) => !isFolder);
}
