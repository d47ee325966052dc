import assert from "node:assert/strict";
import { join } from "node:path";
import { schemeOf } from "../../../tasks/options/recipe.ts";
import { PRESETS } from "../../../tasks/options/presets.ts";
import { resolveOptions } from "../../../tasks/options/resolve.ts";
import { DEFAULTS, parseBits } from "../../../tasks/options/schema.ts";
import { weightFormatOf } from "../../../tasks/options/weight_format.ts";
import { assertRefused } from "../../models/support.ts";
import { tempFolder } from "../../support/runs.ts";

function presetFile(content) {
  const path = join(tempFolder(), "my preset.json");
  Deno.writeTextFileSync(path, typeof content === "string" ? content : JSON.stringify(content));
  return path;
}

Deno.test("flags win over the preset, and the preset over the defaults", async () => {
  assert.deepEqual(await resolveOptions(), {
    ...DEFAULTS,
    normMeans: true,
    iterate: "checked",
    arithmetic: "int8",
    directions: 2048,
    captureShare: 0.125,
    scales: "bf16",
  });
  assert.deepEqual(await resolveOptions({ preset: "paper" }), { ...DEFAULTS, preset: "paper" });
  const preset = presetFile({ "kv-clip": 0.5, bits: "W4A8", groupSize: 32, eval: "a.txt", seed: 3 });
  assert.deepEqual(
    await resolveOptions({ preset, seed: 0, groupSize: null, bits: undefined, learn: "R2, r1" }),
    { ...DEFAULTS, preset, kvClip: 0.5, bits: "w4a8", eval: ["a.txt"] },
  );
  for (const [preset, values] of Object.entries(PRESETS)) {
    assert.partialDeepStrictEqual(await resolveOptions({ preset }), values);
  }
});

Deno.test("options that the first release printed take nothing that their preset has gained", async () => {
  const { iterate: _, arithmetic: __, windows: ___, optionsVersion: ____, ...printed } = await resolveOptions();
  assert.partialDeepStrictEqual(await resolveOptions(printed), { iterate: "objective", arithmetic: "f32" });
  assert.equal((await resolveOptions({ ...printed, iterate: "checked" })).iterate, "checked");
});

Deno.test("--rotation none turns the online transforms off, unless they are asked for", async () => {
  assert.equal((await resolveOptions({ rotation: "none" })).online, "none");
  assert.equal((await resolveOptions({ preset: presetFile({ rotation: "none" }) })).online, "none");
  assert.equal((await resolveOptions({ rotation: "none", online: "r4" })).online, "r4");
});

Deno.test("--clip 1 leaves a preset's tails unclipped too, unless that is asked for", async () => {
  const reach = async (flags) => schemeOf(await resolveOptions({ preset: "folded", ...flags })).clipStdDevs;
  assert.equal(await reach({ clip: 1 }), undefined);
  assert.equal(await reach({ clip: 1, clipTails: true }), await reach({ clip: 0.9 }));
  assert(await reach({ bits: "w4a8" }) > 1.5 * await reach({}));
});

Deno.test("--bits leaves a part alone when it is 16 or absent", async () => {
  assert.deepEqual(parseBits("w2a8kv3"), { weights: 2, activations: 8, kv: 3 });
  const options = await resolveOptions({ bits: "w16kv4", clip: 0.8, kvClip: 0.9 });
  assert.deepEqual([weightFormatOf(options), schemeOf(options)], [null, { kv: { bits: 4, clip: 0.9 } }]);
});

Deno.test("a wrong value is refused with its flag, the rule and the value", async () => {
  const cases = [
    ...["", "4", "w1", "w9", "w44", "a4w4", "w4a4kv"].map((bits) => [{ bits }, /^--bits must be like w4a4kv4/]),
    [{ rotation: "spin" }, /^--rotation must be one of none \| quarot .*, not "spin"/],
    [{ samples: 1.5 }, /^--samples must be a whole number, not 1.5/],
    [{ seqLen: 1 }, /^--seq-len must be at least/],
    [{ kvClip: 0 }, /^--kv-clip must be above 0/],
    [{ clip: NaN }, /^--clip must be a number, not NaN/],
    [{ seed: -1 }, /^--seed must be at least 0/],
    [{ eval: [] }, /^--eval must name a text/],
    [{ model: "" }, /^--model must not be empty/],
    [{ optionsVersion: 99 }, /^--options-version must be at most \d+ in this release of thinquant, not 99/],
    [{ groupsize: 3 }, /^--groupsize is not an option/],
  ];
  for (const [given, message] of cases) await assertRefused(resolveOptions(given), message);
});

Deno.test("a wrong preset is refused by name", async () => {
  const cases = [
    ["fastest", /--preset must be one of .*paper .*"fastest"/],
    ["constructor", /--preset must be one of/],
    [join(tempFolder(), "absent.json"), /absent\.json/],
    [presetFile("{ bits: w4 }"), /my preset\.json/],
    [presetFile([]), /my preset\.json must be a JSON object/],
    [presetFile({ bitz: "w4" }), /"bitz" in the preset .*my preset\.json is not an option/],
    [presetFile({ clip: "0.9" }), /"clip" in the preset .* must be a number, not "0.9"/],
    [presetFile({ preset: "best" }), /cannot name another preset/],
  ];
  for (const [preset, message] of cases) await assertRefused(resolveOptions({ preset }), message);
});
