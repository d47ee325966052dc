/** Lists of a repository's files, and what the hub's failures tell the user to do. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { openRepository } from "../../formats/hub/repository.ts";
import { MockHub } from "../support/mock_hub.ts";
import { intercept } from "../support/runs.ts";

const OFFLINE = { HF_HUB_OFFLINE: "1" };
const PATHS = ["1_Pooling/config.json", "a/b/c.txt", "config.json", "generation_config.json", "x", "y", "z"];
const FILES = PATHS.map((path) => ({ path, bytes: path.length }));

function modelHub() {
  const hub = new MockHub();
  for (const path of [".gitattributes", ...PATHS.toReversed()]) hub.put("owner/name", path, path);
  return hub;
}

async function open(hub, variables = {}) {
  const repository = await openRepository("owner/name", hub.options(variables));
  await repository.find("config.json");
  return repository;
}

Deno.test("a listing goes on over all its pages, also on a mirror that lists one folder at a time", async () => {
  for (const recursiveListings of [true, false]) {
    await using hub = Object.assign(modelHub(), { pageSize: 2, recursiveListings });
    const repository = await open(hub);
    const topNames = [".gitattributes", "1_Pooling", "a", ...PATHS.slice(2)];
    assert.deepEqual(await repository.list(), topNames);
    assert.deepEqual(await repository.listFiles(), FILES);

    hub.requests.length = 0;
    for (const later of [await open(hub), await open(hub, OFFLINE)]) {
      assert.deepEqual(await later.listFiles(), FILES);
      assert.deepEqual(await later.list(), topNames);
      assert.deepEqual(await later.list("a"), ["b"]);
    }
    assert.deepEqual(hub.requests, []);
    assert.deepEqual(hub.messages, []);
  }
});

Deno.test("case: a page that lies elsewhere is asked of the endpoint, and a broken listing is no listing", async () => {
  await using hub = Object.assign(modelHub(), { pageSize: 3 });
  await using behindMirror = new MockHub();
  const repository = await open(hub);
  const withLink = (change) => (_, normal) => {
    const { body, headers } = normal();
    return new Response(body, { headers: headers.has("link") ? { link: change(headers.get("link")) } : {} });
  };
  hub.intercept = withLink((link) => link.replace(hub.endpoint, behindMirror.endpoint));
  assert.equal((await repository.list()).length, 8);
  assert.deepEqual(behindMirror.requests, []);

  hub.intercept = withLink((link) => link.replace(/cursor=\d+/, "cursor=3"));
  await assert.rejects(repository.list(), /without an end/);
  hub.intercept = ({ url }) => url.includes("cursor") ? new Response(null, { status: 404 }) : undefined;
  await assert.rejects(repository.listFiles(), /Cannot get the list of files.*broke off/);
});

Deno.test("case: without the hub, a file that the cache may lack is never lost in silence", async () => {
  await using hub = modelHub();
  const online = await open(hub);
  assert.deepEqual(await (await open(hub, OFFLINE)).listFiles(), [FILES[2]]);
  assert.match(hub.messages.pop(), /does not say which files.*generation_config.json.*fetch/);

  await online.listFiles();
  const offline = await open(hub, OFFLINE);
  assert.equal(await offline.find("LICENSE"), undefined);
  assert.deepEqual(hub.messages, []);
  assert.equal(await offline.find("generation_config.json"), undefined);
  assert.match(hub.messages.pop(), /has generation_config.json, but it is not in the cache.*fetch/);
});

Deno.test("a folder lists its files and its links to files, and nothing hidden", async () => {
  await using hub = modelHub();
  const folder = join(hub.home, "model");
  for (const path of ["inner/file", ".git/config"]) {
    Deno.mkdirSync(join(folder, path, ".."), { recursive: true });
    Deno.writeTextFileSync(join(folder, path), "abc");
  }
  for (const [name, target] of Object.entries({ link: "inner/file", loop: ".", broken: "gone" })) {
    Deno.symlinkSync(target, join(folder, name));
  }
  const listed = await (await openRepository(folder, hub.options())).listFiles();
  assert.deepEqual(listed, [{ path: "inner/file", bytes: 3 }, { path: "link", bytes: 3 }]);
});

Deno.test("case: a login that has expired is refused with the commands that refresh it", async () => {
  await using hub = modelHub();
  Deno.writeTextFileSync(join(hub.home, "token"), "hf_oauth_madeUpForThisTest");
  hub.intercept = () => new Response(null, { status: 401, headers: { "x-error-message": "OAuth token has expired" } });
  await assert.rejects(open(hub), { name: "InputError", message: /"hf auth whoami".*"hf auth login".*has expired/ });
});

Deno.test("case: a file system without locks is named as the cause", async () => {
  await using hub = modelHub();
  const unsupported = () => Promise.reject(new Error("Function not implemented (os error 38)"));
  using _noLocks = intercept(Deno.FsFile.prototype, "tryLock", () => unsupported);
  await assert.rejects(open(hub), { name: "RunError", message: /gives no file locks.*os error 38.*HF_HUB_CACHE/ });
});
