import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import { silent } from "../../../base/reporter.ts";
import { runBenchmark } from "../../../tasks/bench/benchmark.ts";
import { Runner } from "../../../tasks/bench/runner.ts";
import { findPython } from "../../../tasks/bench/python.ts";
import { resolveSettings } from "../../../tasks/bench/settings.ts";

Deno.test("wrong flags are refused by name", () => {
  assert.deepEqual(resolveSettings({ parts: "solver, kernels" }).parts, ["solver", "kernels"]);
  assert.throws(() => resolveSettings({ parts: "solver,speed" }), /--parts must be one of peers .*"solver,speed"/);
  assert.throws(() => resolveSettings({ cases: "8b" }), /--cases must be one of 8b-24 .*"8b"/);
  assert.throws(() => resolveSettings({ seqLen: 0 }), /--seq-len must be at least 1, not 0/);
});

Deno.test("--device webgpu alone runs only what uses the GPU", () => {
  assert.deepEqual(resolveSettings({ device: "webgpu" }).parts, ["kernels", "projection"]);
  assert.deepEqual(resolveSettings({ device: "webgpu", parts: "solver" }).parts, ["solver"]);
  assert.ok(resolveSettings({}).parts.includes("peers"));
});

Deno.test("a Python that cannot start is refused before any work", async () => {
  await assert.rejects(runBenchmark({ python: "./no-such-python" }, silent), {
    name: "InputError",
    message: /Cannot start .*no-such-python/,
  });
});

Deno.test(
  { name: "a missing peer matters only to the part that needs it", ignore: Deno.build.os === "windows" },
  async () => {
    await using runner = new Runner(silent);
    const python = join(runner.tempFolder().path, "python");
    await Deno.writeTextFile(python, `#!/bin/sh\necho a log line\necho '{"numpy": "2.0"}'\n`, { mode: 0o755 });
    await assert.rejects(findPython(runner, resolveSettings({ python })), /torch, .*llmcompressor.*--setup-peers/);
    const found = await findPython(runner, resolveSettings({ python, parts: "kernels" }));
    assert.deepEqual(found?.versions, { numpy: "2.0" });
  },
);

Deno.test("a child's failure is passed on with its cause, and the folders are removed", async () => {
  let root;
  {
    await using runner = new Runner(silent);
    root = dirname(runner.tempFolder().path);
    const exit = (code: number) =>
      runner.runProgram("a child", Deno.execPath(), {
        args: ["eval", `console.error("error: why"); Deno.exit(${code})`],
      });
    await assert.rejects(exit(2), { name: "InputError", message: "why" });
    await assert.rejects(exit(1), { name: "RunError", message: /"a child" ended with exit code 1:\nerror: why/ });
    assert.ok(existsSync(root));
  }
  assert.ok(!existsSync(root));
});
