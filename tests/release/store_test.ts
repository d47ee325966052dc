/** A run that a release stored stays cached and exportable under the options that it printed. */
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { existsSync } from "node:fs";
import { basename, join } from "node:path";
import { readSafetensors } from "../../formats/safetensors.ts";
import { exportModel, gc, generate, runPipeline, runStage, status } from "../../mod.ts";
import { programOf } from "../../tasks/cli/verb.ts";
import report from "../../tasks/report/command.ts";
import { assertNear } from "../support/numbers.ts";
import { recorder, tempFolder } from "../support/runs.ts";
import { copyOfFolder, digestsIn, FIXTURES, flagsOf, located, recorded } from "./fixture.ts";
import { asReleased } from "./gguf.ts";
import { writeModel } from "./models.ts";

const RUNS = {
  "1d3e2cb": ["quarot", "paper", "best", "folded", "portable", "offline"],
  "3e9b04d": [
    ...["default", "best", "folded", "q4_k_m", "nvfp4", "experts", "experts_q4_k_m"],
    ...["gemma4", "gemma4_fp8", "qwen3_5", "qwen3_5_q4_k_m", "wide", "wide_q4_k_m"],
  ],
};

/** Files that may gain text, fields or nodes, and the rotations, which are products of floats. */
const MAY_DIFFER = /^(README\.md|config\.json|thinquant\.json|rotations\.safetensors|.*\.onnx)$/;

/** Fails unless `now` holds all of `before`. Objects may have gained fields, and lists keep their length. */
function assertHolds(now, before, path = "") {
  if (typeof before !== "object" || before === null) return assert.equal(now, before, `${path}: ${before} → ${now}`);
  assert(typeof now === "object" && now !== null, `${path} is gone`);
  if (Array.isArray(before)) assert.equal(now.length, before.length, `${path} has another length`);
  for (const [key, value] of Object.entries(before)) assertHolds(now[key], value, `${path}.${key}`);
}

/** Fails unless `result` is the recorded one, wholly from the store. */
function assertStored(result, { options: _, peakMemoryBytes: __, transfers: ___, cost, ...before }) {
  const asCached = (key, value) => (key === "cached" ? true : value);
  assertHolds(result, JSON.parse(JSON.stringify(before), asCached));
  assertHolds(result.cost.transforms, cost.transforms, "transforms");
  for (const name of Object.keys(cost)) assert(result.cost[name] !== undefined, `cost.${name} is gone`);
  for (const name of ["bitsPerWeight", "extraMultiplications"]) {
    assert(Math.abs(result.cost[name] - cost[name]) < 1e-9, name);
  }
}

/** The digests of the results in a store, without the locks that readers take. */
const resultsIn = (folder) =>
  Object.entries(digestsIn(join(folder, "store/artifacts"))).filter(([path]) => !path.endsWith(".lock"));

async function assertExported(out, recordedRotations, { digests, config, manifest }, folder) {
  const now = digestsIn(out);
  for (const [file, digest] of Object.entries(digests)) {
    assert(file in now, `${file} is missing`);
    if (file.endsWith(".gguf")) now[file] = createHash("sha256").update(asReleased(join(out, file))).digest("hex");
    if (!MAY_DIFFER.test(file)) assert.equal(now[file], digest, `${file} has other bytes`);
  }
  const read = (file) => JSON.parse(Deno.readTextFileSync(join(out, file)));
  assertHolds(read("config.json"), config, "config");
  assertHolds(read("thinquant.json"), located(manifest, folder), "manifest");
  if (manifest.format !== "rotations") return;
  const rotations = await readSafetensors(join(out, "rotations.safetensors"));
  for (const [key, { data }] of Object.entries(await readSafetensors(recordedRotations))) {
    assertNear(rotations[key].data, data, 1e-5, key);
  }
}

/** The options that the verb `report` reads from these options' flags. */
const throughFlags = (options) => programOf("report", report).parse(flagsOf(options), { from: "user" }).opts();

/** A new copy of a release's folder, with the models of all its runs. */
async function folderWithModels(release) {
  const folder = copyOfFolder(release);
  for (const name of RUNS[release]) {
    const model = basename(recorded(release, `runs/${name}`).result.options.model);
    if (!existsSync(join(folder, model))) await writeModel(model, folder);
  }
  return folder;
}

/** The copy that the tests share, none of which may change a result. */
const sharedFolders = {};
const sharedFolder = (release) => sharedFolders[release] ??= folderWithModels(release);

function testRun(release, name) {
  Deno.test(`the run "${name}" of release ${release}`, async ({ step }) => {
    const folder = await sharedFolder(release);
    const { result, exports, generation } = recorded(release, `runs/${name}`, folder);
    const options = located(result.options, folder);
    const { preset: _, ...spelt } = options;
    const stored = resultsIn(folder);

    await step("status finds every result", async () => {
      const { stages } = await status(options);
      assert.deepEqual(stages.filter(({ cached }) => !cached), []);
      const keys = result.stages.flatMap((stage) => (stage.parts ?? [stage]).map(({ key }) => key));
      assert.deepEqual(stages.map(({ key }) => key).sort(), keys.sort());
    });
    await step("is cached under its options", async () => {
      const reporter = recorder();
      const now = await runPipeline(options, { reporter });
      assertStored(now, result);
      assertHolds(now.options, options, "options");
      assert.deepEqual([reporter.started, reporter.warnings.filter((text) => /damaged/.test(text))], [[], []]);
    });
    await step("is cached under a file of its options", async () => {
      const preset = join(folder, "options.json");
      Deno.writeTextFileSync(preset, JSON.stringify(spelt));
      assertStored(await runPipeline({ preset }), result);
    });
    await step("is cached under its flags, and has a report", async () => {
      const now = await report.work(throughFlags({ ...options, out: join(folder, "report.html") }));
      assertStored(now, result);
      const page = Deno.readTextFileSync(now.report);
      assert(page.includes(result.perplexity.held.quantized.toFixed(2)) && page.includes("<svg"));
    });
    for (const [format, expected] of Object.entries(exports)) {
      await step(`exports to ${format}`, async () => {
        const out = join(tempFolder(), "out");
        await exportModel({ ...options, format, out });
        await assertExported(out, join(FIXTURES[release], `runs/${name}.safetensors`), expected, folder);
      });
    }
    await step("generates", async () => {
      const { quantized, dense } = await generate({ ...options, ...generation.options });
      assert.deepEqual(dense.tokens, generation.dense);
      // On another processor an activation may round the other way, and change a token.
      if (options.bits === "w4") assert.deepEqual(quantized.tokens, generation.quantized);
      else assert(quantized.tokens.length > 0);
    });
    await step("none of that computed or changed a result", () => assert.deepEqual(resultsIn(folder), stored));
  });
}

for (const [release, names] of Object.entries(RUNS)) {
  for (const name of names) testRun(release, name);

  Deno.test(`the weights that release ${release} stored still give its scores`, async () => {
    const folder = await folderWithModels(release);
    for (const name of names) {
      const { result } = recorded(release, `runs/${name}`, folder);
      const options = located(result.options, folder);
      const { perplexity: { held }, stages } = await runStage("eval", options, { force: true });
      assert.deepEqual(stages.filter(({ cached }) => !cached).map(({ name }) => name), ["eval"], name);
      const before = result.perplexity.held;
      const tolerance = options.bits === "w4" ? 1e-3 : 0.1;
      assertNear([held.dense], [before.dense], 1e-4, `dense of ${name}`);
      for (const score of ["quantized", "kl"]) {
        assertNear([held[score]], [before[score]], tolerance, `${score} of ${name}`);
      }
    }
  });

  Deno.test(`gc finds nothing damaged, unfinished or left over in the store of release ${release}`, async () => {
    const folder = copyOfFolder(release);
    const stored = resultsIn(folder);
    const { removed } = await gc({ store: join(folder, "store") });
    assert.deepEqual([removed, resultsIn(folder)], [[], stored]);
  });
}
