import { delimiter, join, resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { InputError, messageOf } from "../../base/errors.ts";
import { type Authority, CERTIFICATE_VARIABLES } from "./certificates.ts";

/** Where the hub and its cache are, and how requests are timed out and retried. */
export interface HubSettings {
  /** The hub's address, without a final slash. */
  readonly endpoint: string;
  /** The folder that holds `models--*` and `datasets--*`. */
  readonly cache: string;
  readonly offline: boolean;
  /** The access token, looked up only when a request is about to be sent. */
  token(): string | undefined;
  /** The certificates to trust besides the usual ones. */
  readonly authorities: readonly Authority[];
  /** How long a connection may stay silent. */
  readonly stallSeconds: number;
  /** The pauses between attempts at one request. */
  readonly retrySeconds: readonly number[];
  pause(seconds: number): Promise<void>;
}

/** Reads the settings from the environment variables of Python's `huggingface_hub`, with the same precedence. */
export function hubSettings(getVariable: (name: string) => string | undefined = Deno.env.get): HubSettings {
  const variable = (name: string): string | undefined => getVariable(name)?.trim() || undefined;
  const userHome = variable("HOME") ?? variable("USERPROFILE") ?? ".";
  const path = (name: string): string | undefined => variable(name)?.replace(/^~(?=$|[\\/])/, () => userHome);
  const hfHome = path("HF_HOME") ?? join(path("XDG_CACHE_HOME") ?? join(userHome, ".cache"), "huggingface");
  const stallSeconds = Number(variable("HF_HUB_DOWNLOAD_TIMEOUT"));
  return {
    endpoint: checkedEndpoint(variable("HF_ENDPOINT") ?? "https://huggingface.co"),
    cache: resolve(path("HF_HUB_CACHE") ?? path("HUGGINGFACE_HUB_CACHE") ?? join(hfHome, "hub")),
    offline: /^(1|on|yes|true)$/i.test(variable("HF_HUB_OFFLINE") ?? variable("TRANSFORMERS_OFFLINE") ?? ""),
    token(): string | undefined {
      const token = variable("HF_TOKEN") ?? variable("HUGGING_FACE_HUB_TOKEN") ??
        readTokenFile(path("HF_TOKEN_PATH") ?? join(hfHome, "token"));
      // fetch would refuse such a header with a message that quotes it.
      if (token !== undefined && !/^[!-~]+$/.test(token)) {
        throw new InputError("The hub token holds a space or a character outside ASCII. Set HF_TOKEN to a valid one.");
      }
      return token;
    },
    authorities: CERTIFICATE_VARIABLES.flatMap((name) => {
      const paths = path(name)?.split(delimiter) ?? [];
      return paths.filter(Boolean).map((each): Authority => [name, each]);
    }),
    // A timer of more than about 24 days would overflow and fire at once, so the timeout is capped at one day.
    stallSeconds: stallSeconds > 0 ? Math.min(stallSeconds, 86_400) : 30,
    retrySeconds: [0.5, 1, 2, 4],
    pause: (seconds) => sleep(seconds * 1000),
  };
}

function checkedEndpoint(endpoint: string): string {
  const url = URL.parse(endpoint);
  if (url === null || !/^https?:$/.test(url.protocol) || url.username || url.password) {
    throw new InputError("HF_ENDPOINT must be an http:// or https:// address with no user name or password in it.");
  }
  return (url.origin + url.pathname).replace(/\/+$/, "");
}

function readTokenFile(path: string): string | undefined {
  try {
    return Deno.readTextFileSync(path).trim() || undefined;
  } catch (error) {
    if (error instanceof Deno.errors.NotFound) return undefined;
    throw new InputError(`Cannot read the token file ${path} (${messageOf(error)}). Fix it, or set HF_TOKEN.`);
  }
}
