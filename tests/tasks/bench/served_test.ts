import assert from "node:assert/strict";
import { silent } from "../../../base/reporter.ts";
import { Runner } from "../../../tasks/bench/runner.ts";
import { measureServed } from "../../../tasks/bench/served/measure.ts";
import { drawServed, showServed } from "../../../tasks/bench/served/show.ts";
import { resolveSettings } from "../../../tasks/bench/settings.ts";

Deno.test("a peer is judged by the calibration text that suits it best", () => {
  const file = (tool, calibration, a, b) => ({
    preset: "q4_k_m",
    tool,
    calibration,
    bytes: 1,
    seconds: 1,
    kl: { a, b },
  });
  const files = [
    file("thinquant", "self", 0.01, 0.04),
    file("llama.cpp", "self", 0.02, 0.32),
    file("llama.cpp", "wiki", 0.04, 0.04),
  ];
  const rows = showServed({ protocol: {}, files })[1].split("\n").slice(1);
  assert.deepEqual(rows.map((row) => /\S+×/.exec(row)?.[0]), [undefined, undefined, "0.50×"]);
});

Deno.test("the plot keeps apart what different programs scored, and a peer's cut budget is named", async () => {
  const file = (preset, tool, more) => ({
    preset,
    tool,
    calibration: "self",
    bytes: 2 ** 20,
    seconds: 1,
    kl: { a: 0.1 },
    ...more,
  });
  const small = {
    protocol: { model: "us/small" },
    files: [file("q6_k", "thinquant"), file("nvfp4", "autoround", { steps: 50 })],
  };
  const svg = await drawServed([small, { protocol: { model: "large" }, files: [file("q6_k", "llama.cpp")] }]);
  assert.deepEqual(svg.match(/(?<=>)\w+ in (llama\.cpp|transformers)(?=<)/g), [
    "small in llama.cpp",
    "large in llama.cpp",
    "small in transformers",
  ]);
  for (const shown of [svg, showServed(small)[1]]) assert.match(shown, /autoround, 50 steps/);
});

Deno.test("served runs only when asked for, and names a missing program before any work", async () => {
  assert(!resolveSettings({}).parts.includes("served"));
  await using runner = new Runner(silent);
  const measure = (flags) => measureServed(runner, resolveSettings(flags));
  await assert.rejects(measure({ presets: "fp8" }), /fp8 by thinquant needs the peers' Python/);
  await assert.rejects(measure({ presets: "iq4_nl", llamaCpp: "./nowhere" }), /llama-perplexity.*--llama-cpp/);
});
