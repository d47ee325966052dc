import assert from "node:assert/strict";
import { silent } from "../../../base/reporter.ts";
import { Lab } from "../../../tasks/bench/lab.ts";
import { measureServed } from "../../../tasks/bench/served/measure.ts";
import { showServed } from "../../../tasks/bench/served/show.ts";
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

Deno.test("served runs only when asked for, and names a missing program before any work", async () => {
  assert(!resolveSettings({}).parts.includes("served"));
  await using lab = new Lab(silent);
  const measure = (flags) => measureServed(lab, resolveSettings(flags));
  await assert.rejects(measure({ presets: "fp8" }), /fp8 by thinquant needs the peers' Python/);
  await assert.rejects(measure({ presets: "iq4_nl", llamaCpp: "./nowhere" }), /llama-perplexity.*--llama-cpp/);
});
