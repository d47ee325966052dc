/** Explains refused requests. The hub gives reasons in `X-Error-Code` and `X-Error-Message`; a proxy sends neither. */
import { InputError, RunError } from "../../base/errors.ts";
import { COMMIT, type HubAddress, pagePath } from "./address.ts";
import type { Reply } from "./http.ts";
import type { HubSettings } from "./settings.ts";

/** A refusal of a request that carried a token. The same request may succeed without it. */
export class TokenRefused extends InputError {}

/** A login through the browser expires unless Python's library renews it, which any of its commands does. */
export const TOKEN_ADVICE: string = 'To refresh a login, run "hf auth whoami", and if that fails, "hf auth login". ' +
  "If you have set HF_TOKEN, which overrides the login, set it to a valid token.";

/** The error for a repository that the hub does not show. It answers alike for a missing and a private one. */
export function notFound(settings: HubSettings, { kind, id, revision }: HubAddress): InputError {
  const name = revision === "main" ? id : `${id}@${revision}`;
  const access = settings.token() === undefined ? "set HF_TOKEN" : "use a token that may read it";
  return new InputError(
    `There is no folder "${name}", and ${settings.endpoint} has no such ${kind}. ` +
      `Check the spelling; if it is private, ${access}.`,
  );
}

/** The error for a reply that neither gives a file nor says that it is absent. */
export function refusal(settings: HubSettings, address: HubAddress, reply: Reply): Error {
  const { id, revision } = address;
  const { status, headers, redirectHost } = reply;
  const page = settings.endpoint + pagePath(address);
  const token = settings.token();
  const code = headers.get("x-error-code");
  const hubMessage = headers.get("x-error-message");
  const redactedMessage = token ? hubMessage?.replaceAll(token, "…") : hubMessage;
  const reason = redactedMessage ? ` It says: ${JSON.stringify(redactedMessage)}` : "";
  const host = redirectHost ?? new URL(page).host;

  if (code === "RevisionNotFound" && COMMIT.test(revision)) {
    return new InputError(`${id} has no commit ${revision}. If the cache chose it, delete its refs folder for ${id}.`);
  }
  if (code === "RevisionNotFound") {
    return new InputError(`${id} has no revision "${revision}". Name a branch, tag or commit of ${page} after the @.`);
  }
  if (status === 407) {
    return new RunError("The proxy wants a login. Put user:password@ into HTTPS_PROXY and HTTP_PROXY.");
  }
  if (status === 401 && redirectHost && token) {
    return new InputError(
      `${id} is gated, private or misspelt. ${settings.endpoint} redirects to ${redirectHost}, which does not get ` +
        "your token: if you trust that host, name it in HF_ENDPOINT.",
    );
  }
  if (status === 401 && token) {
    return new TokenRefused(
      `The hub rejects your token for ${id}. Check the name. ${TOKEN_ADVICE}${reason}`,
    );
  }
  if (code === "RepoNotFound" || status === 404) return notFound(settings, address);
  if (status === 401 || (code === "GatedRepo" && !token)) {
    const state = code === "GatedRepo" ? "is gated" : "is gated, private or misspelt";
    return new InputError(`${id} ${state}, and no token is set. Set HF_TOKEN or run "hf auth login".`);
  }
  if (status !== 403) return new RunError(`${host} answered ${status} for ${id}. Check HF_ENDPOINT.${reason}`);
  if (/fine-grained/i.test(reason)) {
    return new TokenRefused(`Your fine-grained token may not read ${id}. Allow that in the token's settings.${reason}`);
  }
  if (code === "GatedRepo") {
    return new InputError(
      `${id} is gated, and your token has no access to it. Accept its licence at ${page} with the token's account.` +
        reason,
    );
  }
  if (code ?? hubMessage) {
    const message = `The hub refuses ${id} (${code ?? 403}).${reason}`;
    return token ? new TokenRefused(message) : new InputError(message);
  }
  return new RunError(
    `${host} answered 403 for ${id} with none of the hub's reasons, as a proxy, firewall or mirror does. ` +
      `Ask for ${host} to be allowed, or set HF_ENDPOINT to a mirror that has ${id}.`,
  );
}
