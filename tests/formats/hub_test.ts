import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { openRepository } from "../../formats/hub/repository.ts";
import { hubSettings } from "../../formats/hub/settings.ts";
import { MAIN, MockHub, OTHER, sha256 } from "../support/mock_hub.ts";

const WEIGHTS = Uint8Array.from({ length: 50_000 }, (_, i) => i * i % 251);
const TOKEN = "hf_madeUpForThisTest";

function modelHub() {
  const hub = new MockHub();
  hub.put("owner/name", "config.json", "{}");
  hub.put("owner/name", "sub dir/weights.bin", WEIGHTS);
  hub.put("owner/name", "config.json", '{"other":1}', OTHER);
  return hub;
}

async function fetched(hub: MockHub, file: string, variables = {}, reference = "owner/name") {
  const path = await (await openRepository(reference, hub.options(variables))).find(file);
  return path === undefined ? undefined : await Deno.readFile(path);
}

const weights = (hub: MockHub, variables = {}) => fetched(hub, "sub dir/weights.bin", variables);
const text = (bytes?: Uint8Array) => new TextDecoder().decode(bytes);
const downloads = (hub: MockHub) => hub.requests.filter(({ origin, method }) => origin === "cdn" && method === "GET");
const isDownload = (request: Request, normal: () => Response) => request.method === "GET" && normal().status < 300;

function write(path: string, content: string | Uint8Array) {
  Deno.mkdirSync(dirname(path), { recursive: true });
  Deno.writeFileSync(path, typeof content === "string" ? new TextEncoder().encode(content) : content);
}

Deno.test("downloads land in the standard layout, and a second run sends no request", async () => {
  await using hub = modelHub();
  const repository = await openRepository("owner/name", hub.options());
  assert.equal(await repository.exists("sub dir/weights.bin"), true);
  assert.equal(await repository.find("absent.json"), undefined);
  assert.ok(hub.requests.every(({ method }) => method === "HEAD"));
  const path = await repository.find("sub dir/weights.bin");
  assert.equal(path, hub.cached("snapshots", MAIN, "sub dir", "weights.bin"));
  assert.equal(Deno.readLinkSync(path!), `../../../blobs/${sha256(WEIGHTS)}`);
  assert.equal(Deno.readTextFileSync(hub.cached("refs", "main")), MAIN);
  assert.ok(existsSync(hub.cached(".no_exist", MAIN, "absent.json")));

  hub.requests.length = 0;
  assert.deepEqual(await weights(hub), WEIGHTS);
  assert.equal(await fetched(hub, "absent.json"), undefined);
  assert.equal(hub.requests.length, 0);
});

Deno.test("case: a model already in the cache is used, also offline or with the hub down", async () => {
  await using hub = modelHub();
  const offline = { HF_HUB_OFFLINE: "1" };
  await assert.rejects(fetched(hub, "config.json", offline), { name: "InputError", message: /HF_HUB_OFFLINE/ });
  write(hub.cached("refs", "main"), OTHER);
  write(hub.cached("snapshots", OTHER, "config.json"), "cached");
  assert.equal(text(await fetched(hub, "config.json")), "cached");
  assert.equal(await fetched(hub, "unknown.json", offline), undefined);
  assert.equal(hub.requests.length, 0);

  await hub.stop();
  assert.equal(await fetched(hub, "unknown.json"), undefined);
  assert.match(hub.messages.join(), /cannot be reached.*unknown\.json/);
  assert.ok(!existsSync(hub.cached(".no_exist")));
});

Deno.test("case: the cache's place follows HF_HUB_CACHE, HF_HOME and XDG_CACHE_HOME, in that order", () => {
  const cache = (variables: Record<string, string>) =>
    hubSettings((name) => ({ HOME: "/u", ...variables })[name]).cache;
  assert.equal(cache({}), resolve("/u/.cache/huggingface/hub"));
  assert.equal(cache({ XDG_CACHE_HOME: "/x", HF_HOME: "" }), resolve("/x/huggingface/hub"));
  assert.equal(cache({ XDG_CACHE_HOME: "/x", HF_HOME: "~/h" }), resolve("/u/h/hub"));
  assert.equal(cache({ HF_HOME: "/h", HF_HUB_CACHE: "/c" }), resolve("/c"));
  assert.throws(() => cache({ HF_ENDPOINT: "mirror.example" }), { name: "InputError", message: /HF_ENDPOINT/ });
});

Deno.test("a revision picks a commit, and later files come from it even if the branch moves", async () => {
  await using hub = modelHub();
  for (const revision of [OTHER, "refs/convert/parquet"]) {
    assert.equal(text(await fetched(hub, "config.json", {}, `owner/name@${revision}`)), '{"other":1}');
  }
  await assert.rejects(fetched(hub, "config.json", {}, "owner/name@v9"), { message: /no revision "v9"/ });
  await assert.rejects(fetched(hub, "config.json", {}, "owner/typo"), { name: "InputError", message: /no such model/ });
  assert.deepEqual(await weights(hub), WEIGHTS);
  hub.refs.main = OTHER;
  assert.equal(text(await fetched(hub, "config.json")), "{}");
});

for (const api of [true, false]) {
  Deno.test(`a mirror without ETag and commit headers works, ${api ? "with" : "without"} the API`, async () => {
    await using hub = modelHub();
    hub.features = { headers: false, api, ranges: true, redirects: false };
    assert.equal(text(await fetched(hub, "config.json")), "{}");
    assert.deepEqual(await weights(hub), WEIGHTS);
    assert.equal(await fetched(hub, "absent.json"), undefined);
    assert.equal(Deno.readTextFileSync(hub.cached("refs", "main")) === MAIN, api);
    assert.deepEqual(await weights(hub, { HF_HUB_OFFLINE: "1" }), WEIGHTS);
    await assert.rejects(fetched(hub, "config.json", {}, "owner/typo"), { message: /no such model/ });
  });
}

Deno.test("a file that a mirror lacks for a while is found once it is there", async () => {
  await using hub = modelHub();
  hub.intercept = ({ method }) => (method === "HEAD" ? new Response(null, { status: 404 }) : undefined);
  assert.equal(await fetched(hub, "config.json"), undefined);
  hub.intercept = () => undefined;
  assert.equal(text(await fetched(hub, "config.json")), "{}");
});

Deno.test("case: a broken download goes on where it stopped, however often it breaks", async () => {
  await using hub = modelHub();
  write(hub.cached("blobs", `${sha256(WEIGHTS)}.incomplete`), WEIGHTS.subarray(0, 5000));
  hub.intercept = (request, normal) => {
    if (!isDownload(request, normal)) return undefined;
    const start = Number(request.headers.get("range")!.match(/\d+/)![0]);
    return new Response(WEIGHTS.slice(start, start + 10_000), normal());
  };
  assert.deepEqual(await weights(hub), WEIGHTS);
  const ranges = downloads(hub).map(({ headers }) => headers.get("range"));
  assert.deepEqual(ranges, [5, 15, 25, 35, 45].map((start) => `bytes=${start}000-`));
});

Deno.test("a server that ignores ranges, or a damaged leftover, still gives the right file", async () => {
  for (const ranges of [false, true]) {
    await using hub = modelHub();
    hub.features.ranges = ranges;
    write(hub.cached("blobs", `${sha256(WEIGHTS)}.incomplete`), "wrong start");
    assert.deepEqual(await weights(hub), WEIGHTS);
    assert.equal(downloads(hub).length, ranges ? 2 : 1);
  }
});

Deno.test("a stalled download is cut and resumed", async () => {
  await using hub = modelHub();
  hub.intercept = (request, normal) =>
    isDownload(request, normal) && !request.headers.has("range")
      ? new Response(new ReadableStream({ start: (stream) => stream.enqueue(WEIGHTS.slice(0, 700)) }))
      : undefined;
  assert.deepEqual(await weights(hub, { HF_HUB_DOWNLOAD_TIMEOUT: "0.5" }), WEIGHTS);
  assert.match(hub.messages.join(), /silent for 0.5 s/);
  assert.equal(downloads(hub).at(-1)!.headers.get("range"), "bytes=700-");
});

Deno.test("server errors are retried, but not for ever", async () => {
  await using hub = modelHub();
  hub.intercept = () => new Response(null, { status: 503 });
  await assert.rejects(weights(hub), { name: "RunError", message: /answered 503/ });
  assert.equal(hub.requests.length, 3);
  hub.intercept = () => hub.requests.length <= 5 ? new Response(null, { status: 429 }) : undefined;
  assert.deepEqual(await weights(hub), WEIGHTS);
});

Deno.test("content with the wrong hash never enters the cache", async () => {
  await using hub = modelHub();
  for (const [file, content] of [["config.json", "[]"], ["sub dir/weights.bin", WEIGHTS.toReversed()]] as const) {
    hub.intercept = (request, normal) => isDownload(request, normal) ? new Response(content) : undefined;
    await assert.rejects(fetched(hub, file), { name: "RunError", message: /another size or hash/ });
  }
  assert.deepEqual([...Deno.readDirSync(hub.cached("blobs"))], []);
});

Deno.test("two processes at once download a file once", async () => {
  await using hub = modelHub();
  // The first download is held back until both processes have asked about the file.
  const bothAsked = Promise.withResolvers<void>();
  hub.intercept = (request, normal) => {
    if (hub.requests.filter(({ method }) => method === "HEAD").length === 2) bothAsked.resolve();
    if (!isDownload(request, normal)) return undefined;
    return new Response(ReadableStream.from([bothAsked.promise.then(() => WEIGHTS)]));
  };
  const script = join(hub.home, "find.ts");
  write(
    script,
    `import { openRepository } from "${import.meta.resolve("../../formats/hub/repository.ts")}";
    import { silent } from "${import.meta.resolve("../../base/reporter.ts")}";
    const repository = await openRepository("owner/name", { reporter: silent });
    await Deno.stdout.write(Deno.readFileSync(await repository.find("sub dir/weights.bin")).subarray(-100));`,
  );
  const args = ["run", "--no-config", "--allow-read", "--allow-write", "--allow-env", "--allow-net", script];
  const env = { HOME: hub.home, HF_HOME: hub.home, HF_ENDPOINT: hub.options().settings.endpoint };
  const run = () => new Deno.Command(Deno.execPath(), { args, env, clearEnv: true }).output();
  for (const { stdout, stderr } of await Promise.all([run(), run()])) {
    assert.deepEqual(stdout, WEIGHTS.subarray(-100), text(stderr));
  }
  assert.equal(downloads(hub).length, 1);
});

Deno.test("case: a gated model gets the token, no other host does, and the two refusals differ", async () => {
  await using hub = modelHub();
  const refuse = (status: number) => new Response(null, { status, headers: { "x-error-code": "GatedRepo" } });
  const refusedWith = (message: RegExp) => (error: Error) =>
    error.name === "InputError" && message.test(error.message) && !error.message.includes(TOKEN);
  hub.intercept = (request) => refuse(request.headers.has("authorization") ? 403 : 401);
  await assert.rejects(weights(hub), refusedWith(/gated, and no token is set/));
  await assert.rejects(weights(hub, { HF_TOKEN: TOKEN }), refusedWith(/Accept its licence/));
  await assert.rejects(weights(hub, { HF_TOKEN: `${TOKEN}\nx` }), refusedWith(/token holds a space/));
  hub.intercept = () => refuse(401);
  await assert.rejects(weights(hub, { HF_TOKEN: TOKEN }), refusedWith(/rejects your token/));

  hub.intercept = () => undefined;
  hub.requests.length = 0;
  write(join(hub.home, "token"), `${TOKEN}\n`);
  assert.deepEqual(await weights(hub), WEIGHTS);
  assert.deepEqual(
    hub.requests.map(({ origin, headers }) => [origin, headers.get("authorization")]),
    [["hub", `Bearer ${TOKEN}`], ["hub", `Bearer ${TOKEN}`], ["cdn", null]],
  );
});

Deno.test("a missing path is not looked up on the hub, and no file name leaves a repository", async () => {
  await using hub = modelHub();
  write(join(hub.home, "model", "config.json"), "{}");
  write(join(hub.home, "outside.json"), "{}");
  const folder = join(hub.home, "model");
  assert.equal(text(await fetched(hub, "config.json", {}, folder)), "{}");
  assert.equal(await fetched(hub, "absent.json", {}, folder), undefined);
  for (
    const path of ["./absent", join(hub.home, "absent"), "~/absent", "a/b/c", "C:\\absent", "tests/absent", "a/b@.."]
  ) {
    await assert.rejects(openRepository(path, hub.options()), { name: "InputError", message: /no folder/ }, path);
  }
  await assert.rejects(openRepository(join(folder, "config.json"), hub.options()), { message: /is a file/ });
  for (const reference of [folder, "owner/name"]) {
    for (
      const file of ["../outside.json", join(hub.home, "outside.json"), "..\\outside.json", "C:x", "a/../../b", ""]
    ) {
      await assert.rejects(fetched(hub, file, {}, reference), { name: "InputError", message: /leads outside/ }, file);
    }
  }
  assert.equal(hub.requests.length, 0);
});
