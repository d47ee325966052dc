import { messageOf, RunError } from "../../base/errors.ts";
import type { Reporter } from "../../base/reporter.ts";
import { formatSeconds } from "../../base/units.ts";
import { type TlsClient, tlsClientFor } from "./certificates.ts";
import type { HubSettings } from "./settings.ts";

/** A failure that is worth a retry, such as a broken connection or a silent or overloaded server. */
export class NetworkError extends RunError {
  /** Whether a server answered, so that there is a network. */
  readonly answered: boolean;
  /** The seconds to wait before another attempt. */
  readonly wait: number;
  /** What to do when the attempts have run out. */
  readonly advice: string;

  constructor(
    message: string,
    {
      answered = true,
      wait = 0,
      advice = "Check the network, HTTPS_PROXY and HF_ENDPOINT, then run the command again.",
    } = {},
  ) {
    super(message);
    this.answered = answered;
    this.wait = wait;
    this.advice = advice;
  }
}

/** A response. Disposing it closes the connection. */
export interface Reply extends Disposable {
  readonly status: number;
  readonly headers: Headers;
  /** The host that answered, if a redirect led away from the endpoint. */
  readonly redirectHost: string | undefined;
  /** Streams the body. Throws NetworkError when it breaks off or stalls. */
  chunks(): AsyncIterable<Uint8Array>;
}

const MAX_REDIRECTS = 10;
/** The hub counts requests in windows of five minutes. A server that asks for much longer gets no second attempt. */
const MAX_PAUSE_SECONDS = 600;

/**
 * Sends one request for `path` on the hub, and follows redirects. The token goes only to the endpoint's origin, and is
 * dropped for good once a redirect leaves it. A HEAD request stops at a redirect that states the file's hash, because
 * the storage behind it has no metadata. Other redirects are followed, since some mirrors redirect every request.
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
  let hasLeftOrigin = false;
  const tls = (): TlsClient | undefined => url.protocol === "https:" ? tlsClientFor(settings.authorities) : undefined;

  /** Awaits one step of the transfer, and turns a failure or a stall into a NetworkError. */

  async function guarded<T>(step: Promise<T>): Promise<T> {
    const timer = setTimeout(() => connection.abort(), settings.stallSeconds * 1000);
    try {
      return await step;
    } catch (error) {
      if (error instanceof Deno.errors.NotCapable) throw error;
      const cause = connection.signal.aborted ? `silent for ${settings.stallSeconds} s` : causeOf(error);
      if (/certificate/i.test(cause)) {
        const message = `The certificate of ${url.host} is not trusted (${cause}).`;
        throw new NetworkError(message, { answered: false, wait: Infinity, advice: tls()?.advice });
      }
      const route = /tunnel|proxy/i.test(cause) ? " through the proxy" : "";
      throw new NetworkError(`The connection to ${url.host}${route} failed (${cause}).`, { answered: false });
    } finally {
      clearTimeout(timer);
    }
  }

  for (let hop = 0; hop <= MAX_REDIRECTS; hop++) {
    const { signal } = connection;
    const client = tls()?.client;
    const response = await guarded(fetch(url, { method, headers, redirect: "manual", signal, client }));
    const { status } = response;
    const location = status >= 300 && status < 400 ? response.headers.get("location") : null;
    const next = location === null ? null : URL.parse(location, url);
    if (next !== null && (method === "GET" || !response.headers.has("x-linked-etag"))) {
      await response.body?.cancel();
      if (!/^https?:$/.test(next.protocol)) throw new RunError(`${url.host} redirects to a ${next.protocol} address.`);
      if (next.origin !== url.origin) hasLeftOrigin = true;
      if (hasLeftOrigin) headers.delete("authorization");
      url = next;
      continue;
    }
    if (status >= 500 || status === 429 || status === 408) {
      await response.body?.cancel();
      throw busyError(url.host, response, token !== undefined);
    }
    const reader = response.body?.getReader();
    return {
      status,
      headers: response.headers,
      redirectHost: hasLeftOrigin ? url.host : undefined,
      async *chunks(): AsyncIterable<Uint8Array> {
        while (reader) {
          const { done, value } = await guarded(reader.read());
          if (done) return;
          yield value;
        }
      },
      [Symbol.dispose](): void {
        reader?.cancel().catch(() => {});
      },
    };
  }
  throw new RunError(`${settings.endpoint} redirects more than ${MAX_REDIRECTS} times. Check HF_ENDPOINT.`);
}

/** Gives the seconds that a server asks us to wait, or 0. */
function requestedWait({ status, headers }: Response): number {
  const retryAfter = headers.get("retry-after") ?? "";
  const isSeconds = /^[\d.]+$/.test(retryAfter);
  const waits = [isSeconds ? Number(retryAfter) : Math.ceil((Date.parse(retryAfter) - Date.now()) / 1000)];
  // Every answer of the hub lists its rate limits, as in `"resolvers";r=0;t=55`. There r requests remain, and the limit
  // resets in t seconds.
  const limits = status === 429 ? headers.get("ratelimit")?.split(",") ?? [] : [];
  for (const limit of limits) {
    const isExhausted = /;\s*r\s*=\s*0\b/.test(limit);
    if (isExhausted) waits.push(Number(/;\s*t\s*=\s*(\d+)/.exec(limit)?.[1]) + 1);
  }
  return Math.max(0, ...waits.filter(Number.isFinite));
}

/** Makes the error for a server that is overloaded or limits our requests. */
function busyError(host: string, response: Response, hasToken: boolean): NetworkError {
  const { status } = response;
  const wait = requestedWait(response);
  const later = `Run the command again ${wait > 0 ? `in ${formatSeconds(wait)}` : "later"}`;
  if (status !== 429) return new NetworkError(`${host} answered ${status}.`, { wait, advice: `${later}.` });
  const advice = hasToken ? `${later}.` : `${later}, or set HF_TOKEN: without one, all at your address share a limit.`;
  return new NetworkError(`${host} answered 429: too many requests.`, { wait, advice });
}

/** Gives the message of an error's innermost cause. URLs are removed, because a download's URL holds a signature. */
function causeOf(error: unknown): string {
  if (error instanceof Error && error.cause !== undefined) return causeOf(error.cause);
  const text = messageOf(error).replace(/https?:\/\/\S+/g, "");
  return /invalid peer certificate.*/.exec(text)?.[0] ?? text.split(": ").at(-1)!.trim();
}

/**
 * Repeats `attempt` while it throws NetworkError, with the pauses of the settings. The count of failures starts over
 * whenever `position` has reached a new maximum, so a long download survives any number of breaks.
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
      if (position() > farthest) {
        farthest = position();
        failures = 0;
      }
      if (failures === settings.retrySeconds.length || error.wait > MAX_PAUSE_SECONDS) {
        throw new NetworkError(`${error.message} ${error.advice}`, error);
      }
      const seconds = Math.max(settings.retrySeconds[failures], error.wait);
      reporter.info(`${error.message} Trying again in ${seconds} s.`);
      await settings.pause(seconds);
    }
  }
}
