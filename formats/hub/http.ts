import { messageOf, RunError } from "../../base/errors.ts";
import type { Reporter } from "../../base/reporter.ts";
import type { HubSettings } from "./settings.ts";

/** A failure that another attempt may not meet: a broken connection, a silent or overloaded server. */
export class NetworkError extends RunError {
  /** `retryAfter` is the pause that the server asked for, in seconds. */
  constructor(message: string, readonly retryAfter: number = 0) {
    super(message);
  }
}

/** A response. Disposing it closes the connection. */
export interface Reply extends Disposable {
  readonly status: number;
  readonly headers: Headers;
  /** The body. Throws NetworkError when it breaks off or stalls. */
  chunks(): AsyncIterable<Uint8Array>;
}

const MAX_REDIRECTS = 10;
const MAX_PAUSE_SECONDS = 60;

/**
 * Sends one request for `path` on the hub. The token goes to the endpoint's origin only, and no longer once a redirect
 * has left it. A HEAD request stops at such a redirect, because the hub's own answer holds the file's size and hash.
 */
export async function request(
  settings: HubSettings,
  method: "GET" | "HEAD",
  path: string,
  extraHeaders: Record<string, string> = {},
): Promise<Reply> {
  const connection = new AbortController();
  const headers = new Headers({ "user-agent": "thinquant", "accept-encoding": "identity", ...extraHeaders });
  const token = settings.token();
  if (token !== undefined) headers.set("authorization", `Bearer ${token}`);
  let url = new URL(settings.endpoint + path);

  async function watched<T>(step: Promise<T>): Promise<T> {
    const timer = setTimeout(() => connection.abort(), settings.stallSeconds * 1000);
    try {
      return await step;
    } catch (error) {
      if (error instanceof Deno.errors.NotCapable) throw error;
      const cause = connection.signal.aborted ? `silent for ${settings.stallSeconds} s` : causeOf(error);
      throw new NetworkError(`The connection to ${url.host} failed (${cause}).`);
    } finally {
      clearTimeout(timer);
    }
  }

  for (let hop = 0; hop <= MAX_REDIRECTS; hop++) {
    const response = await watched(fetch(url, { method, headers, redirect: "manual", signal: connection.signal }));
    const { status } = response;
    const location = status >= 300 && status < 400 ? response.headers.get("location") : null;
    const next = location === null ? null : URL.parse(location, url);
    if (next !== null && (method === "GET" || next.origin === url.origin)) {
      await response.body?.cancel();
      if (!/^https?:$/.test(next.protocol)) throw new RunError(`${url.host} redirects to a ${next.protocol} address.`);
      if (next.origin !== url.origin) headers.delete("authorization");
      url = next;
      continue;
    }
    if (status >= 500 || status === 429 || status === 408) {
      await response.body?.cancel();
      throw new NetworkError(`${url.host} answered ${status}.`, Number(response.headers.get("retry-after")) || 0);
    }
    const reader = response.body?.getReader();
    return {
      status,
      headers: response.headers,
      async *chunks(): AsyncIterable<Uint8Array> {
        while (reader) {
          const { done, value } = await watched(reader.read());
          if (done) return;
          yield value;
        }
      },
      [Symbol.dispose]: (): void => void reader?.cancel().catch(() => {}),
    };
  }
  throw new RunError(`${settings.endpoint} redirects more than ${MAX_REDIRECTS} times. Check HF_ENDPOINT.`);
}

/** The innermost cause, without addresses: those of a download carry a signature. */
function causeOf(error: unknown): string {
  if (error instanceof Error && error.cause !== undefined) return causeOf(error.cause);
  return messageOf(error).replace(/https?:\/\/\S+/g, "").split(": ").at(-1)!.trim();
}

/**
 * Repeats `attempt` while it throws NetworkError, with the pauses of the settings. A failed attempt after which
 * `position` stands higher than ever is free, so a long download survives any number of breaks.
 */
export async function withRetries<T>(
  settings: HubSettings,
  reporter: Reporter,
  attempt: () => Promise<T>,
  position: () => number = (): number => 0,
): Promise<T> {
  let farthest = position();
  for (let failures = 0;; failures++) {
    try {
      return await attempt();
    } catch (error) {
      if (!(error instanceof NetworkError)) throw error;
      if (position() > farthest) [farthest, failures] = [position(), 0];
      if (failures === settings.retrySeconds.length) {
        throw new NetworkError(`${error.message} Check the network and HF_ENDPOINT, then run the command again.`);
      }
      const seconds = Math.min(Math.max(settings.retrySeconds[failures], error.retryAfter), MAX_PAUSE_SECONDS);
      reporter.info(`${error.message} Trying again in ${seconds} s.`);
      await new Promise((resolve) => setTimeout(resolve, seconds * 1000));
    }
  }
}
