/** The hub as users meet it: behind mirrors and proxies, busy, and with tokens that it no longer takes. */
import assert from "node:assert/strict";
import { existsSync, mkdirSync } from "node:fs";
import { createServer } from "node:http";
import { connect } from "node:net";
import { delimiter, join } from "node:path";
import { openRepository } from "../../formats/hub/repository.ts";
import { terminalReporter } from "../../workflow/progress.ts";
import { newCertificates } from "../support/certificates.ts";
import { deno } from "../support/cli.ts";
import { MAIN, MockHub, sha256 } from "../support/mock_hub.ts";

const SHARDS = ["one.safetensors", "two.safetensors"];
const bytesOf = (name) => new TextEncoder().encode(name.repeat(1000));
const TOKEN = { HF_TOKEN: "hf_madeUpForThisTest" };

function modelHub() {
  const hub = new MockHub();
  for (const name of ["config.json", "generation_config.json"]) hub.put("owner/name", name, "{}");
  for (const name of SHARDS) hub.put("owner/name", name, bytesOf(name));
  return hub;
}

const open = (hub, variables) => openRepository("owner/name", hub.options(variables));
const find = async (hub, file, variables) => await (await open(hub, variables)).find(file);
const answer = (status, headers) => new Response(null, { status, headers });

function serve(handler, tls) {
  const server = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {}, ...tls }, handler);
  return Object.assign(server, { origin: `${tls ? "https" : "http"}://127.0.0.1:${server.addr.port}` });
}

const redirectTo = (origin) => (request) => answer(308, { location: origin + new URL(request.url).pathname });

Deno.test("a mirror that redirects everything: the target says what exists, and gets no token", async () => {
  await using hub = modelHub();
  await using mirror = serve(redirectTo(hub.endpoint));
  const variables = { HF_ENDPOINT: mirror.origin, ...TOKEN };
  const repository = await open(hub, variables);
  assert.deepEqual([await repository.exists("adapter_config.json"), await repository.exists(SHARDS[0])], [false, true]);
  assert.equal(Deno.realPathSync(await repository.find(SHARDS[0])).slice(-64), sha256(bytesOf(SHARDS[0])));
  assert(existsSync(hub.cached(".no_exist", MAIN, "adapter_config.json")));
  assert(hub.requests.every(({ headers }) => !headers.has("authorization")));

  hub.intercept = () => answer(401, { "x-error-code": "GatedRepo" });
  await assert.rejects(find(hub, "config.json", variables), /redirects to 127\S+ which does not get your token/);
});

Deno.test("a mirror may redirect to storage that refuses HEAD", async () => {
  await using hub = modelHub();
  await using mirror = serve(redirectTo(hub.endpoint));
  hub.features = { headers: false, api: false, ranges: true, redirects: false };
  hub.intercept = ({ method }) => method === "HEAD" ? answer(403) : undefined;
  const repository = await open(hub, { HF_ENDPOINT: mirror.origin });
  assert.deepEqual(Deno.readFileSync(await repository.find(SHARDS[0])), bytesOf(SHARDS[0]));
  assert.equal(await repository.exists("adapter_config.json"), false);
});

Deno.test("a login page, or an answer that says nothing of the file, never enters the cache", async () => {
  await using hub = modelHub();
  await using login = serve(() => new Response("<form>", { headers: { "content-type": "text/html; charset=utf-8" } }));
  hub.intercept = redirectTo(login.origin);
  await assert.rejects(find(hub, "config.json"), { name: "RunError", message: /a web page in place of config.json/ });
  for (const status of [204, 302]) {
    hub.intercept = () => answer(status);
    await assert.rejects(find(hub, "config.json"), new RegExp(`answered ${status}`));
  }
  assert(!existsSync(hub.cached()));
});

Deno.test("a busy hub is given the time that it asks for", async () => {
  for (
    const [status, headers, pause] of [
      [429, { ratelimit: '"resolvers";r=0;t=280' }, 281],
      [429, { ratelimit: '"api";r=40;t=290, "resolvers"; t=12; r=0' }, 13],
      [429, { ratelimit: '"api";r=40;t=290', "retry-after": "7" }, 7],
      [503, { ratelimit: '"api";r=0;t=290', "retry-after": "Wed, 21 Oct 2015 07:28:00 GMT" }, 0],
    ]
  ) {
    await using hub = modelHub();
    hub.intercept = () => hub.requests.length === 1 ? answer(status, headers) : undefined;
    assert(await find(hub, "config.json"));
    assert.deepEqual(hub.pauses, [pause]);
  }
  await using hub = modelHub();
  hub.intercept = () => answer(429, { "retry-after": new Date(Date.now() + 5_430_000).toUTCString() });
  await assert.rejects(find(hub, "config.json"), /too many requests. Run the command again in 1 h .* set HF_TOKEN/);
  assert.deepEqual(hub.pauses, []);
});

Deno.test("a file is not taken for absent because the hub is busy or has just gone", async () => {
  await using hub = modelHub();
  const unknown = { name: "RunError", message: /^Cannot get generation_config.json .* HF_HUB_OFFLINE=1/ };
  const repository = await open(hub);
  await repository.find("config.json");
  for (const status of [429, 503]) {
    hub.intercept = () => answer(status);
    await assert.rejects(find(hub, "generation_config.json"), unknown);
  }
  await hub.stop();
  await assert.rejects(repository.exists("generation_config.json"), unknown);
  assert(!existsSync(hub.cached(".no_exist")));
});

Deno.test("Python's list of a commit's files tells an absent file from one that was never fetched", async () => {
  await using hub = modelHub();
  await find(hub, "config.json");
  mkdirSync(hub.cached("trees"));
  const files = { "config.json": { size: 2 }, "generation_config.json": { size: 2 } };
  Deno.writeTextFileSync(hub.cached("trees", `${MAIN}.json`), JSON.stringify({ format_version: 1, files }));
  await hub.stop();
  assert.equal(await find(hub, "constructor"), undefined);
  assert.deepEqual(hub.messages, []);
  await assert.rejects(find(hub, "generation_config.json"), /^RunError: Cannot get generation_config.json/);
  assert.equal(await find(hub, "generation_config.json", { HF_HUB_OFFLINE: "1" }), undefined);
  assert.match(hub.messages.at(-1), /has generation_config.json, but it is not in the cache/);
});

Deno.test("an expired token does not block a public model, and is named for a private one", async () => {
  await using hub = modelHub();
  const expired = () => answer(401, { "x-error-message": `Token ${TOKEN.HF_TOKEN} is expired` });
  hub.intercept = ({ headers }) => headers.has("authorization") ? expired() : undefined;
  const repository = await open(hub, TOKEN);
  assert.equal(await repository.exists("adapter_config.json"), false);
  assert((await repository.findAll(SHARDS)).every(existsSync));
  assert.equal(hub.requests.filter(({ headers }) => headers.has("authorization")).length, 1);
  assert.match(hub.messages.join("\n"), /^The hub refuses your token.* read without it\.$/);

  hub.intercept = ({ headers }) => headers.has("authorization") ? expired() : answer(401);
  await assert.rejects(find(hub, "config.json", TOKEN), {
    name: "InputError",
    message: /rejects .*"Token … is expired"/,
  });
});

Deno.test("each kind of 403 is told from gating", async () => {
  await using hub = modelHub();
  for (
    const [status, headers, name, message] of [
      [403, {}, "RunError", /a proxy, firewall or mirror/],
      [403, { "x-error-message": "See your fine-grained token settings" }, "InputError", /^Your fine-grained token/],
      [403, { "x-error-message": "Access to this resource is disabled." }, "InputError", /refuses .* is disabled/],
      [407, {}, "RunError", /proxy wants a login/],
    ]
  ) {
    hub.intercept = () => answer(status, headers);
    await assert.rejects(find(hub, "config.json", TOKEN), (error) => {
      assert.equal(error.name, name);
      assert.match(error.message, message);
      return !/gated|licence/.test(error.message);
    });
  }
  // A firewall may allow the hub and not its download network.
  hub.intercept = ({ url }) => url.startsWith(hub.endpoint) ? undefined : answer(403);
  await assert.rejects(find(hub, SHARDS[0]), ({ message }) => {
    const [, host] = /Ask for (\S+) to be allowed/.exec(message);
    return !hub.endpoint.endsWith(host);
  });
});

/** The hub under a certificate that no system trusts. The authority's file is `home/authorities/company.pem`. */
function inspected(hub) {
  const { authority, ...tls } = newCertificates();
  const folder = join(hub.home, "authorities");
  mkdirSync(join(folder, "private"), { recursive: true });
  const broken = "# An old one\n-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n";
  Deno.writeTextFileSync(join(folder, "company.pem"), (broken + authority).replaceAll("\n", "\r\n"));
  return Object.assign(serve(redirectTo(hub.endpoint), tls), { folder, file: join(folder, "company.pem") });
}

Deno.test("each variable for certificates is followed, and an untrusted certificate is named at once", async () => {
  await using hub = modelHub();
  await using front = inspected(hub);
  const exists = async (variables) =>
    await (await open(hub, { HF_ENDPOINT: front.origin, ...variables })).exists("config.json");
  const stale = join(hub.home, "gone.pem");
  await assert.rejects(exists({}), { name: "RunError", message: /certificate of .* not trusted .* set SSL_CERT_FILE/ });
  await assert.rejects(exists({ CURL_CA_BUNDLE: stale }), /CURL_CA_BUNDLE cannot be read/);
  await assert.rejects(exists({ SSL_CERT_DIR: hub.home }), /SSL_CERT_DIR .* holds no certificate/);
  assert.deepEqual(hub.pauses, []);
  for (
    const variables of [
      { SSL_CERT_FILE: front.file },
      { SSL_CERT_DIR: [stale, front.folder].join(delimiter) },
      { REQUESTS_CA_BUNDLE: front.folder },
      { CURL_CA_BUNDLE: front.file, SSL_CERT_FILE: stale },
    ]
  ) assert(await exists(variables));
});

Deno.test("a program reaches the hub through HTTPS_PROXY with its authority, or hears of the proxy's refusal", async () => {
  await using hub = modelHub();
  await using front = inspected(hub);
  let [tunnels, allowed] = [0, true];
  await using proxy = createServer().on("connect", (_, client) => {
    tunnels++;
    client.on("error", () => {});
    if (!allowed) return client.end("HTTP/1.1 403 Forbidden\r\n\r\n");
    client.write("HTTP/1.1 200 OK\r\n\r\n");
    client.pipe(connect(front.addr.port, "127.0.0.1").on("error", () => {})).pipe(client);
  });
  await new Promise((listening) => proxy.listen(0, "127.0.0.1", listening));
  const script = join(hub.home, "exists.ts");
  Deno.writeTextFileSync(
    script,
    `import { openRepository } from "${import.meta.resolve("../../formats/hub/repository.ts")}";
    import { hubSettings } from "${import.meta.resolve("../../formats/hub/settings.ts")}";
    const repository = await openRepository("owner/name", { settings: { ...hubSettings(), retrySeconds: [] } });
    console.log(await repository.exists("config.json"));`,
  );
  const run = () =>
    deno(["run", "--no-config", "-RWEN", script], hub.home, {
      ...Object.fromEntries(
        Object.keys(Deno.env.toObject()).filter((name) => /_proxy$|^HF_/i.test(name)).map((name) => [name, ""]),
      ),
      HF_HOME: hub.home,
      HF_HUB_OFFLINE: "0",
      HF_ENDPOINT: front.origin,
      // Deno's daily look for a newer version would go through the proxy too.
      DENO_NO_UPDATE_CHECK: "1",
      HTTPS_PROXY: `http://127.0.0.1:${proxy.address().port}`,
      REQUESTS_CA_BUNDLE: front.file,
    });
  const { stdout, stderr } = await run();
  assert.deepEqual([stdout, tunnels], ["true\n", 1], stderr);
  allowed = false;
  assert.match((await run()).stderr, /through the proxy failed .* HTTPS_PROXY/);
});

Deno.test("a model's download is one line of a log, and asks about each file once", async () => {
  await using hub = modelHub();
  const lines = [];
  const reporter = terminalReporter({ interactive: false, write: (line) => lines.push(line), now: () => 0 });
  const repository = await openRepository("owner/name", { ...hub.options(), reporter });
  await repository.find("config.json");
  for (const name of SHARDS) await repository.exists(name);
  assert.deepEqual((await repository.findAll(SHARDS)).map((path) => Deno.readFileSync(path)), SHARDS.map(bytesOf));
  await repository.findAll(SHARDS);
  assert.deepEqual(lines, ["download owner/name: done in 0.0 s (29.3 KiB)\n"]);
  assert.equal(hub.requests.filter(({ method }) => method === "HEAD").length, 3);
});
