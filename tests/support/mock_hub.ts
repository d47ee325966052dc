/** A stand-in for the Hugging Face hub on loopback, with a second origin that plays its download network. */
import { createHash } from "node:crypto";
import { join } from "node:path";
import { silent } from "../../base/reporter.ts";
import { hubSettings } from "../../formats/hub/settings.ts";

export const MAIN = "a".repeat(40);
export const OTHER = "b".repeat(40);

type Bytes = Uint8Array<ArrayBuffer>;

export class MockHub implements AsyncDisposable {
  readonly home = Deno.makeTempDirSync();
  readonly requests: { origin: string; method: string; path: string; headers: Headers }[] = [];
  readonly messages: string[] = [];
  /** The seconds of each pause between attempts, which takes no time. */
  readonly pauses: number[] = [];
  readonly reporter = {
    ...silent,
    info: (message: string) => void this.messages.push(message),
    warn: (message: string) => void this.messages.push(message),
  };
  /** Revision to commit. */
  readonly refs: Record<string, string> = { main: MAIN, "refs/convert/parquet": OTHER };
  /** What the hub offers besides the files. A mirror may offer none of it. */
  features = { headers: true, api: true, ranges: true, redirects: true };
  /** Whether a listing can include inner folders. */
  recursiveListings = true;
  /** The number of entries on a page of a listing. */
  pageSize = 1000;
  /** Answers a request in the hub's place, if it returns something. */
  intercept: (request: Request, normal: () => Response) => Response | undefined = () => undefined;

  readonly #files = new Map<string, Bytes>();
  readonly #hub = this.#serve("hub");
  readonly #cdn = this.#serve("cdn");
  readonly endpoint = `http://127.0.0.1:${this.#hub.addr.port}`;

  /** Adds a file to a repository such as `owner/name` or `datasets/owner/name`. */
  put(repository: string, file: string, content: string | Bytes, commit = MAIN) {
    const bytes = typeof content === "string" ? new TextEncoder().encode(content) : content;
    this.#files.set(`/${repository}/resolve/${commit}/${file}`, bytes);
  }

  /** Options for `openRepository` and `openCorpus`, with these environment variables and no pause between attempts. */
  options(variables: Record<string, string> = {}) {
    const all: Record<string, string> = { HF_HOME: this.home, HF_ENDPOINT: this.endpoint, ...variables };
    const pause = (seconds: number) => Promise.resolve(void this.pauses.push(seconds));
    return { reporter: this.reporter, settings: { ...hubSettings((name) => all[name]), retrySeconds: [0, 0], pause } };
  }

  /** A path in the cache of the model `owner/name`. */
  cached(...parts: string[]) {
    return join(this.home, "hub", "models--owner--name", ...parts);
  }

  #serve(origin: string) {
    return Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, (request) => {
      const path = decodeURIComponent(new URL(request.url).pathname);
      this.requests.push({ origin, method: request.method, path, headers: new Headers(request.headers) });
      const normal = () => this.#answer(origin, path, request);
      return this.intercept(request, normal) ?? normal();
    });
  }

  /** A page of a folder's listing. The files of inner folders are in it only if the request says `recursive`. */
  #page(files: { type: string; path: string }[], folder: string | undefined, url: URL): Response {
    const depth = folder ? folder.split("/").length + 1 : 1;
    const isRecursive = this.recursiveListings && url.searchParams.get("recursive") === "true";
    const entries = new Map(files.flatMap((file) => {
      const parts = file.path.split("/");
      if (parts.length === depth) return [[file.path, file]];
      const path = parts.slice(0, depth).join("/");
      return [[path, { type: "directory", path }], ...isRecursive ? [[file.path, file]] : []];
    }) as [string, object][]);
    const start = Number(url.searchParams.get("cursor"));
    const end = start + this.pageSize;
    url.searchParams.set("cursor", `${end}`);
    const headers = end < entries.size ? { link: `<${url}>; rel="next"` } : undefined;
    return Response.json([...entries.values()].slice(start, end), { headers });
  }

  #answer(origin: string, path: string, request: Request): Response {
    const reply = (status: number, facts: Record<string, string>, plain = {}, body: Bytes | null = null) =>
      new Response(body, { status, headers: { ...(this.features.headers ? facts : {}), ...plain } });
    const [, listed, at, folder] = /^\/api\/(?:models\/)?(.+)\/tree\/(\w+)(?:\/(.+))?$/.exec(path) ?? [];
    if (listed) {
      const root = `/${listed}/resolve/${this.refs[at] ?? at}/`;
      const inside = [...this.#files.keys()].filter((key) => key.startsWith(folder ? `${root}${folder}/` : root));
      if (!this.features.api) return reply(404, {});
      if (inside.length === 0) return reply(404, { "x-error-code": "EntryNotFound" });
      const files = inside.map((key) => (
        { type: "file", path: key.slice(root.length), size: this.#files.get(key)!.length }
      ));
      return this.#page(files, folder, new URL(request.url));
    }
    const api = /^\/api\/(?:models\/)?(.+)\/revision\/(.+)$/.exec(path);
    const [, repository, revision, file] = api ?? /^\/(.+)\/resolve\/(refs\/convert\/\w+|\w+)\/(.+)$/.exec(path)!;
    const commit = this.refs[revision] ?? revision;
    const has = (prefix: string) => this.#files.keys().some((key) => key.startsWith(prefix));
    if (!has(`/${repository}/`)) return reply(404, { "x-error-code": "RepoNotFound" });
    if (!has(`/${repository}/resolve/${commit}/`)) return reply(404, { "x-error-code": "RevisionNotFound" });
    if (api) return this.features.api ? Response.json({ sha: commit }) : reply(404, {});

    const bytes = this.#files.get(`/${repository}/resolve/${commit}/${file}`);
    const facts = { "x-repo-commit": commit };
    if (bytes === undefined) return reply(404, { ...facts, "x-error-code": "EntryNotFound" });
    if (origin === "hub" && this.features.redirects && bytes.length > 1000) {
      const linked = { "x-linked-etag": `"${sha256(bytes)}"`, "x-linked-size": `${bytes.length}` };
      return reply(302, { ...facts, ...linked }, { location: `http://127.0.0.1:${this.#cdn.addr.port}${path}` });
    }
    const etag = `"${createHash("sha1").update(`blob ${bytes.length}\0`).update(bytes).digest("hex")}"`;
    const start = this.features.ranges ? Number(request.headers.get("range")?.match(/\d+/)?.[0] ?? 0) : 0;
    const range = start > 0 ? { "content-range": `bytes ${start}-${bytes.length - 1}/${bytes.length}` } : {};
    return reply(start > 0 ? 206 : 200, { ...facts, etag }, range, bytes.subarray(start));
  }

  /** Takes the hub off the network. */
  async stop() {
    await Promise.all([this.#hub.shutdown(), this.#cdn.shutdown()]);
  }

  async [Symbol.asyncDispose]() {
    await this.stop();
    await Deno.remove(this.home, { recursive: true });
  }
}

export function sha256(content: Uint8Array | string): string {
  return createHash("sha256").update(content).digest("hex");
}
