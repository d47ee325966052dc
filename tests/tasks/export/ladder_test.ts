import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { basename, join } from "node:path";
import { estimateExport } from "../../../tasks/export/dry_run.ts";
import { exportModel } from "../../../tasks/export/export.ts";
import { rungsOf } from "../../../tasks/export/ladder.ts";
import { modelCard } from "../../../tasks/export/model_card.ts";
import { repeatCommands } from "../../../tasks/export/repeat_command.ts";
import { requestsOf } from "../../../tasks/export/request.ts";
import { fitToModel } from "../../../tasks/options/recipe.ts";
import { runPipeline } from "../../../tasks/pipeline/pipeline.ts";
import { digestsIn } from "../../release/fixture.ts";
import { ran, recorder } from "../../support/runs.ts";
import { modelOfConfig } from "../../support/tensor_types.ts";
import { withFiles } from "../../support/tokenizers.ts";
import { newPath, QUICK, readJsonIn, wideModel } from "./support.ts";

const model = await wideModel("llama2", { num_hidden_layers: 1 });
const NAME = basename(model);
const RUN = { ...QUICK, model, threads: 1, weights: "rtn", balance: "off" };
const W4 = { ...RUN, rotation: "none", bits: "w4" };

const refusal = (message) => ({ name: "InputError", message });
const textIn = (folder, name) => Deno.readTextFileSync(join(folder, name));
const modelsIn = async (folder) =>
  (await readJsonIn(folder, "thinquant.json")).models.map(({ folder, name }) => join(folder, name));

/** Fails unless the manifest lists exactly the files in the folder, apart from `others`. */
async function assertTrueManifest(folder, others = []) {
  const { files } = await readJsonIn(folder, "thinquant.json");
  const found = Object.entries(digestsIn(folder)).filter(([name]) => !["thinquant.json", ...others].includes(name));
  assert.deepEqual(Object.entries(files).map(([name, { sha256 }]) => [name, sha256]), found);
}

Deno.test("a list of presets or sizes gives one rung for each, and a comma in a file's name gives none", async () => {
  assert.deepEqual(await rungsOf({ preset: "a, b,A", seed: 1 }), [{ preset: "a", seed: 1 }, { preset: "b", seed: 1 }]);
  assert.deepEqual(await rungsOf({ bitsPerWeight: "3,4.5" }), [{ bitsPerWeight: 3 }, { bitsPerWeight: 4.5 }]);
  const preset = join(withFiles(newPath(), { "a,b.json": {} }), "a,b.json");
  assert.deepEqual(await rungsOf({ preset, size: "1GB,2GB" }), [{ preset, size: "1GB" }, { preset, size: "2GB" }]);
  await assert.rejects(rungsOf({ preset: "a,b", size: "1GB,2GB" }), refusal(/--size and --preset each list/));
  await assert.rejects(rungsOf({ preset: "a," }), refusal(/comma with no value/));
});

Deno.test("a ladder gives one folder and one card, with the files of single exports, and shares their work", async () => {
  const options = { ...QUICK, model, threads: 1, effort: "quick", store: newPath() };
  const out = newPath();
  const result = await exportModel({ ...options, preset: "q6_k,q4_k_m", out });
  assert.deepEqual(result.ladder.map(ran), [["capture", "fold", "gptq", "eval"], ["gptq", "eval"]]);
  assert.deepEqual([result.options.grid, result.export.path], ["q4_k_m", out]);
  await assertTrueManifest(out);
  for (const { cost, export: { name, bytes, bitsPerWeight } } of result.ladder) {
    assert.equal(cost.bitsPerWeight, bitsPerWeight);
    assert.equal(Deno.statSync(join(out, `${NAME}-${name}.gguf`)).size, bytes);
    assert.match(textIn(out, "README.md"), new RegExp(`${name}\\.gguf\\) \\| .* \\| ${bitsPerWeight.toFixed(2)} \\|`));
    assert(textIn(out, "scores.svg").includes(`>${name}<`));
  }

  // Without the file, the size of its metadata is known only to a few kilobytes.
  const { cost } = await runPipeline({ ...options, preset: "q4_k_m" });
  const { bytes, bitsPerWeight } = result.export;
  const excessBytes = bytes * (cost.bitsPerWeight / bitsPerWeight - 1);
  assert(excessBytes >= 0 && excessBytes < 8192, `${excessBytes}`);

  const oneByOne = newPath();
  for (const preset of ["q6_k", "q4_k_m"]) await exportModel({ ...options, preset, out: oneByOne });
  assert.deepEqual(digestsIn(oneByOne), digestsIn(out));
});

Deno.test("only a ladder shares Hessians unasked, and the card's command says so where that differs", async () => {
  const shares = async (options) => (await requestsOf(options)).map(({ resolved }) => resolved.sharedHessians);
  assert.deepEqual(await shares({ preset: "bf16,q8_0,Q4_K_M,mlx4,nvfp4" }), [false, false, true, true, false]);
  assert.deepEqual(await shares({ preset: "q8_0,q4_k_m" }), [false, false]);
  assert.deepEqual(await shares({ bitsPerWeight: "3,4" }), [true, true]);
  for (const choice of [{ size: "1GB" }, { weights: "refit" }, { effort: "thorough" }, { sharedHessians: false }]) {
    assert(!(await shares({ size: "1GB,2GB", ...choice })).includes(true));
  }

  const flagsFor = (...models) => repeatCommands(models, "o").map((line) => line.slice("thinquant export ".length));
  const shared = (flags) => ({ ...flags, sharedHessians: true });
  const [q8, q6, q4, q2] = ["q8_0", "q6_k", "q4_k_m", "q2_k"].map((preset) => ({ preset }));
  assert.deepEqual(flagsFor(q8, shared(q6), shared(q4)), ["--preset q8_0,q6_k,q4_k_m --out o"]);
  assert.deepEqual(flagsFor(q8, q6, q4), ["--preset q8_0,q6_k,q4_k_m --no-shared-hessians --out o"]);
  assert.deepEqual(flagsFor(q8, shared(q6), shared(q4), q2), [
    "--preset q8_0,q2_k --out o",
    "--preset q6_k,q4_k_m --out o",
  ]);
  assert.deepEqual(flagsFor({ size: "1GB" }, { size: "2GB" }, shared({ bitsPerWeight: 3 })), [
    "--size 1GB,2GB --no-shared-hessians --out o",
    "--bits-per-weight 3 --shared-hessians --out o",
  ]);
});

Deno.test("--shared-hessians leaves bf16 and nvfp4 as they are, and bf16 is scored on its ladder's windows", async () => {
  const { decoder } = modelOfConfig({ ...await readJsonIn(model, "config.json"), max_position_embeddings: 4096 });
  const requests = await requestsOf({ preset: "bf16,nvfp4,q4_k_m", sharedHessians: true });
  const [bf16, nvfp4, q4] = requests.map(({ resolved }) => fitToModel(resolved, decoder));
  assert.deepEqual([nvfp4.weights, q4.weights], ["refit", "gptq"]);
  assert.deepEqual([bf16.seqLen, q4.seqLen], [512, 512]);
});

Deno.test("the options of the first releases keep their bits per weight and their file's name", async () => {
  const { cost, export: written } = await exportModel({ ...W4, optionsVersion: 2, format: "gguf", out: newPath() });
  assert.equal(cost.bitsPerWeight, cost.linearBitsPerWeight);
  assert("model-Q4_0.gguf" in written.files && written.bitsPerWeight > cost.bitsPerWeight);
});

Deno.test("every rung is checked before any work, and a finished rung outlasts the failure of the next", async () => {
  const out = newPath();
  const preset = join(
    withFiles(newPath(), { "same.json": { grid: "q6_k", bits: "w6", rotation: "none" } }),
    "same.json",
  );
  const faults = {
    "q6_k,q9": /--preset must be one of/,
    "q6_k,paper": /--format gguf cannot express/,
    [`q6_k,${preset}`]: /Two models of the ladder would both be .*-Q6_K/,
  };
  for (const [preset, message] of Object.entries(faults)) {
    const reporter = recorder();
    await assert.rejects(exportModel({ ...RUN, preset, format: "gguf", out }, { reporter }), refusal(message));
    assert.deepEqual([reporter.started, existsSync(out)], [[], false]);
  }

  const reporter = { ...recorder(), info: (message) => assert.doesNotMatch(message, /Model 2 of 2/) };
  await assert.rejects(exportModel({ ...RUN, preset: "q6_k,q4_k_m", out }, { reporter }), /Model 2 of 2/);
  assert.deepEqual(await modelsIn(out), ["Q6_K"]);
  await assertTrueManifest(out);
});

Deno.test("a later export replaces only its own size, with all parts of a split, and forgets a deleted one", async () => {
  const out = newPath();
  const ggufs = () => Object.keys(digestsIn(out)).filter((name) => name.endsWith(".gguf"));
  await exportModel({ ...RUN, preset: "q6_k,q4_k_m", splitSize: "25kB", repo: "me/tiny-GGUF", out });
  const parts = ggufs().filter((name) => name.includes("Q6_K"));
  assert(parts.length > 1 && ggufs().length > parts.length + 1);
  await exportModel({ ...RUN, preset: "q4_k_m", out });
  assert.deepEqual(ggufs(), [`${NAME}-Q4_K_M.gguf`, ...parts]);
  assert.match(textIn(out, "README.md"), /-hf me\/tiny-GGUF:Q4_K_M/);

  Deno.removeSync(join(out, `${NAME}-Q4_K_M.gguf`));
  await exportModel({ ...RUN, preset: "q5_k_m", out });
  assert.deepEqual(await modelsIn(out), ["Q6_K", "Q5_K_M"]);
  await assertTrueManifest(out);

  const before = digestsIn(out);
  const other = await wideModel("llama3", { num_hidden_layers: 1 });
  await assert.rejects(exportModel({ ...RUN, model: other, preset: "q6_k", out }), refusal(/of other weights/));
  assert.deepEqual(digestsIn(out), before);
});

Deno.test("the user's files, edits and litter block no export, and none is lost", async () => {
  const litter = [".DS_Store", "._README.md", "Thumbs.db", "desktop.ini", ".gitattributes", ".git/HEAD", ".cache/a/b"];
  const filesOf = (names) => Object.fromEntries(names.map((name) => [name, `my ${name}`]));
  const out = withFiles(newPath(), filesOf(litter));
  await exportModel({ ...RUN, preset: "q6_k", out });
  const mine = ["README.md", "Modelfile", "mmproj.gguf", "notes/a.txt"];
  withFiles(out, filesOf(mine));
  for (const preset of ["q4_k_m", "q5_k_m"]) {
    const reporter = recorder();
    await exportModel({ ...RUN, preset, out }, { reporter });
    assert.match(reporter.warnings.join(), /Keeping "Modelfile".*edited README.md.*README.thinquant.md/);
  }
  for (const name of [...litter, ...mine]) assert.equal(textIn(out, name), `my ${name}`);
  assert.match(textIn(out, "README.thinquant.md"), /--preset q6_k,q4_k_m,q5_k_m/);
  await assertTrueManifest(out, [...litter, ...mine]);

  Deno.renameSync(join(out, "README.thinquant.md"), join(out, "README.md"));
  await exportModel({ ...RUN, preset: "q6_k", out });
  assert.match(textIn(out, "README.md"), /--preset q4_k_m,q5_k_m,q6_k/);
  Deno.writeTextFileSync(join(out, `${NAME}-Q6_K.gguf`), "patched");
  await assert.rejects(exportModel({ ...RUN, preset: "q6_k", out }), refusal(/Q6_K.gguf", which has changed/));
});

Deno.test("models with a config of their own get sub-folders, each of which is a whole export", async () => {
  const out = newPath();
  const format = "compressed-tensors";
  await exportModel({ ...W4, format, out });
  const first = digestsIn(out);
  await exportModel({ ...RUN, preset: "q6_k", out });
  assert.equal(digestsIn(out)["config.json"], first["config.json"]);
  await exportModel({ ...W4, bits: "w8", format, out });
  assert.deepEqual(await modelsIn(out), ["W4/W4", "Q6_K", "W8"]);
  assert.deepEqual(digestsIn(join(out, "W4")), first);
  await exportModel({ ...W4, format, out });
  assert.deepEqual([await modelsIn(out), existsSync(join(out, "W4"))], [["Q6_K", "W8/W8", "W4"], false]);
  await assertTrueManifest(out);

  const ofOtherWeights = { ...W4, model: await wideModel("llama3", { num_hidden_layers: 1 }), format, out: newPath() };
  await exportModel(ofOtherWeights);
  await assert.rejects(exportModel({ ...ofOtherWeights, model, bits: "w8" }), refusal(/of other weights/));
  await exportModel({ ...ofOtherWeights, model });

  const ladder = newPath();
  const presets = withFiles(newPath(), { "4.json": { bits: "w4" }, "8.json": { bits: "w8" } });
  const preset = `${presets}/4.json,${presets}/8.json`;
  const result = await exportModel({ ...RUN, rotation: "none", preset, format, out: ladder });
  assert.deepEqual(result.ladder.map((rung) => rung.export.path), [join(ladder, "W4"), join(ladder, "W8")]);
  await exportModel({ ...W4, format: "onnx", out: ladder });
  assert.deepEqual(await modelsIn(ladder), ["W4/W4", "W8/W8", "W4-onnx/W4"]);
  for (const folder of [ladder, join(ladder, "W8")]) await assertTrueManifest(folder);
});

Deno.test("a folder whose manifest has no list of models is added to, and loses its paths", async () => {
  const out = newPath();
  const { options } = await exportModel({ ...RUN, preset: "q6_k", out });
  const { format, hashes, perplexity, tasks, files } = await readJsonIn(out, "thinquant.json");
  const { optionsVersion: _, effort: __, ...printed } = options;
  withFiles(out, { "thinquant.json": { format, options: printed, hashes, perplexity, tasks, files } });
  await exportModel({ ...RUN, preset: "q4_k_m", out });
  assert.deepEqual(await modelsIn(out), ["Q6_K", "Q4_K_M"]);
  assert.match(textIn(out, "README.md"), /--preset q6_k .*--options-version 2/);
  for (const name of ["README.md", "thinquant.json"]) assert(!textIn(out, name).includes(model));
  await assertTrueManifest(out);

  const { source, models: [first] } = await readJsonIn(out, "thinquant.json");
  assert.doesNotMatch(modelCard({ source }, [first]), /It is for|How to run it/);
});

Deno.test("a dry run of a ladder counts shared work once, and every file", async () => {
  const { ladder: [first, second], seconds, outputBytes } = await estimateExport({
    ...QUICK,
    model,
    threads: 1,
    preset: "q6_k,q4_k_m",
  });
  const stagesOf = ({ stages }) => stages.map(({ name }) => name);
  assert.deepEqual([stagesOf(first), stagesOf(second)], [["capture", "fold", "gptq", "eval"], ["gptq", "eval"]]);
  assert.deepEqual([seconds, outputBytes], [first.seconds + second.seconds, first.outputBytes + second.outputBytes]);
  assert(second.bitsPerWeight < first.bitsPerWeight);
});
