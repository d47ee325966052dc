import assert from "node:assert/strict";
import { cpSync, existsSync } from "node:fs";
import { join } from "node:path";
import { flagsOf, task } from "../support/cli.ts";
import { quickOptions } from "../support/runs.ts";

Deno.test("a model, a store and an export may lie under /dev/shm", { ignore: !existsSync("/dev/shm") }, async () => {
  const folder = Deno.makeTempDirSync({ dir: "/dev/shm" });
  using cleanup = new DisposableStack();
  cleanup.defer(() => Deno.removeSync(folder, { recursive: true }));
  const [model, store, out] = ["model", "store", "out"].map((name) => join(folder, name));
  const options = await quickOptions("gpt2", { rotation: "quarot", weights: "rtn" });
  cpSync(options.model, model, { recursive: true });
  const exported = await task("export", flagsOf({ ...options, model, store, out, format: "rotations" }), folder);
  assert.equal(exported.code, 0, exported.stderr);
  assert(existsSync(join(out, "thinquant.json")));
  const { stdout, stderr } = await task("gc", ["--store", store, "--all"], folder);
  assert.match(stdout, /^Freed [\d.]+ [KM]iB/m, stderr);
});
