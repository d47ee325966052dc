/**
 * Runs the manual's TypeScript as it is written, with a tiny distilgpt2. tasks/cli_test.ts runs examples/quantize.ts.
 */
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import config from "../../deno.json" with { type: "json" };
import { testOnWebGpu } from "../support/backends.ts";
import { projectFile } from "../support/cli.ts";
import { blocksOf, PAGES, read, userFolder } from "./support.ts";

/** The code blocks of these pages are excerpts of the source, so they cannot be run. */
const FOR_CONTRIBUTORS = ["docs/architecture.md", "docs/adding-a-family.md", "docs/adding-a-format.md"];

/** For each block of a page, a check of what it prints and writes. */
const CHECKS = {
  "mod.ts": [(stdout) => {
    const [dense, quantized] = stdout.split(" ").map(Number);
    assert(dense > 1 && quantized > 1 && dense !== quantized, stdout);
  }],
  "docs/library.md": [
    (stdout) => assert.match(stdout, /^1 ([\d.]+) ([\d.]+)\n5 \1 (?!\2\n)[\d.]+\n$/),
    (stdout, folder) => {
      const [rotations, generation] = stdout.split("\n");
      assert(existsSync(rotations), rotations);
      assert(existsSync(join(folder, "my-gguf/distilgpt2-Q4_0.gguf")));
      assert.match(generation, /^(max-tokens|eos) ".+"$/s);
    },
  ],
  "docs/webgpu.md": [(stdout) => assert.match(stdout, /\[\s*7,\s+10,\s+15,\s+22\s*\][^]*dispatches: [1-9]/)],
};

const examplesOf = (page) => blocksOf(page.endsWith(".ts") ? read(page).replace(/^ \* ?/gm, "") : read(page), "ts");

/** The example lies outside the project, so its imports become absolute. */
function withAbsoluteImports(code) {
  const urlOf = (name) => pathToFileURL(projectFile(name === config.name ? config.exports : name));
  return code.replace(/from "(.+)"/g, (_, name) => `from "${urlOf(name)}"`);
}

const { folder, run } = await userFolder(64);

Deno.test("every example has a check", () => {
  const pages = ["mod.ts", ...PAGES].filter((page) => !FOR_CONTRIBUTORS.includes(page));
  assert.deepEqual(
    Object.fromEntries(pages.map((page) => [page, examplesOf(page).length]).filter(([, count]) => count > 0)),
    Object.fromEntries(Object.entries(CHECKS).map(([page, checks]) => [page, checks.length])),
  );
});

for (const [page, checks] of Object.entries(CHECKS)) {
  for (const [i, code] of examplesOf(page).entries()) {
    const register = code.includes("createWebGpuBackend") ? testOnWebGpu : Deno.test;
    register(`example ${i + 1} of ${page} runs`, async () => {
      const program = join(folder, "main.ts");
      Deno.writeTextFileSync(program, withAbsoluteImports(code));
      const { code: exit, stdout, stderr } = await run(["run", "-A", "--config", projectFile("deno.json"), program]);
      assert.equal(exit, 0, stderr);
      checks[i](stdout, folder);
    });
  }
}
