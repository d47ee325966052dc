import assert from "node:assert/strict";
import { join } from "node:path";
import { Command } from "commander";
import { flagsOf } from "../../../tasks/cli/command_line.ts";
import { withRunFlags } from "../../../tasks/cli/flags.ts";
import { PRESETS } from "../../../tasks/options/presets.ts";
import { resolveOptions } from "../../../tasks/options/resolve.ts";
import { OPTIONS_VERSION, withoutLimits } from "../../../tasks/options/schema.ts";
import { recorded } from "../../release/fixture.ts";
import { tempFolder } from "../../support/runs.ts";

const throughFlags = (options) => withRunFlags(new Command()).parse(flagsOf(options), { from: "user" }).opts();

function inFile(options) {
  const preset = join(tempFolder(), "options.json");
  Deno.writeTextFileSync(preset, JSON.stringify(options));
  return preset;
}

/** Resolves options as an object, as flags and as a file, and returns the result on which all three must agree. */
async function resolveEveryWay(options) {
  const resolved = await resolveOptions(options);
  assert.deepEqual(await resolveOptions(throughFlags(options)), resolved);
  const preset = inFile(options);
  assert.deepEqual(await resolveOptions({ preset }), { ...resolved, preset });
  return resolved;
}

Deno.test("printed options carry the version, and resolve to themselves as an object, flags or a file", async () => {
  for (const preset of Object.keys(PRESETS)) {
    // Null has no flag, and here it differs from what some presets say.
    const printed = await resolveOptions({ preset, groupSize: null, headClip: null });
    assert.equal(printed.optionsVersion, OPTIONS_VERSION);
    assert.deepEqual(await resolveEveryWay(printed), printed);
  }
});

Deno.test("the options of a release that printed no version are recognized, and keep theirs when printed again", async () => {
  for (const [release, optionsVersion] of [["1d3e2cb", 1], ["3e9b04d", 2]]) {
    const { options } = recorded(release, "runs/best").result;
    const { store: _, ...exported } = withoutLimits(options);
    for (const given of [options, exported]) {
      const printed = await resolveEveryWay(given);
      assert.partialDeepStrictEqual(printed, { ...given, optionsVersion });
      assert.deepEqual(await resolveEveryWay(printed), printed);
    }
  }
});

Deno.test("an option that a release lacked has the value that it behaved by, unless a flag gives it", async () => {
  const { options } = recorded("1d3e2cb", "runs/best").result;
  const implied = { tuning: "first", clipTails: false, windows: "first", arithmetic: "f32", scales: "f16" };
  assert.partialDeepStrictEqual(await resolveOptions(options), implied);
  assert.partialDeepStrictEqual(await resolveOptions({ preset: "best", optionsVersion: 1 }), implied);
  const changed = await resolveOptions({ preset: inFile(options), tuning: "broad" });
  assert.partialDeepStrictEqual(changed, { ...implied, tuning: "broad", optionsVersion: 1 });
});

Deno.test("options that are not complete, or that state their version, are not taken for an old release's", async () => {
  const { options } = recorded("1d3e2cb", "runs/best").result;
  const { spinSteps: _, ...incomplete } = options;
  for (const given of [incomplete, { ...options, optionsVersion: OPTIONS_VERSION }]) {
    assert.partialDeepStrictEqual(await resolveOptions(given), { tuning: "broad", optionsVersion: OPTIONS_VERSION });
  }
});
