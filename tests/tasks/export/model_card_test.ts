import assert from "node:assert/strict";
import { cpSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { parse } from "yaml";
import { formatFileSize, parseFileSize } from "../../../base/units.ts";
import { standInCommit } from "../../../formats/hub/snapshot.ts";
import { drawSizePlot } from "../../../formats/size_plot.ts";
import { openModelFiles } from "../../../models/checkpoint/model_files.ts";
import { describeConfig } from "../../../models/families/registry.ts";
import { exportModel } from "../../../tasks/export/export.ts";
import { frontMatter } from "../../../tasks/export/front_matter.ts";
import { shortFlags } from "../../../tasks/export/repeat_command.ts";
import { readSourceCard } from "../../../tasks/export/source_card.ts";
import { fitToModel } from "../../../tasks/options/recipe.ts";
import { resolveOptions } from "../../../tasks/options/resolve.ts";
import { digestsIn } from "../../release/fixture.ts";
import { task } from "../../support/cli.ts";
import { recorder } from "../../support/runs.ts";
import { withFiles } from "../../support/tokenizers.ts";
import { newPath, QUICK, readJsonIn, scratch, wideModel } from "./support.ts";

const COMMIT = "c".repeat(40);
const CARD = "---\r\nlicense: other\r\nlicense_name: tiny-1\r\nlicense_link: LICENSE\r\nlanguage:\r\n- en\r\n- no\r\n" +
  "base_model: /home/them/parent\r\npipeline_tag: image-text-to-text\r\n---\r\n# Tiny\r\n";
const TINY = await wideModel("llama2", { num_hidden_layers: 1 });

/** A copy of the tiny model, with these files, at a new `path`. */
function modelAt(path, files) {
  cpSync(TINY, path, { recursive: true });
  return withFiles(path, files);
}

const snapshot = (commit) => join(newPath(), "models--them--tiny", "snapshots", commit);
const fieldsOf = (card) => parse(card.split(/^---$/m)[1], { version: "1.1" });

async function sourceOf(model, reporter = recorder()) {
  return await readSourceCard(await openModelFiles({ model }, { reporter }), reporter);
}

Deno.test("the card names its source's commit, licence and languages, and the publisher's repository", async () => {
  const model = modelAt(snapshot(COMMIT), { "README.md": CARD });
  const out = newPath();
  await exportModel({ ...QUICK, threads: 1, model, preset: "q6_k", weights: "rtn", repo: "me/tiny-GGUF", out });
  const card = Deno.readTextFileSync(join(out, "README.md"));
  assert.deepEqual(fieldsOf(card), {
    base_model: "them/tiny",
    base_model_revision: COMMIT,
    base_model_relation: "quantized",
    license: "other",
    license_name: "tiny-1",
    license_link: `https://huggingface.co/them/tiny/blob/${COMMIT}/LICENSE`,
    language: ["en", "no"],
    pipeline_tag: "text-generation",
    library_name: "gguf",
    quantized_by: "me",
    tags: ["thinquant", "gguf"],
  });
  assert.match(card, /^# tiny-GGUF$/m);
  assert.match(card, /^llama-server -m \.\/tiny-Q6_K\.gguf$/m);
  assert(card.includes(`thinquant export --model them/tiny@${COMMIT} --preset q6_k `));
});

Deno.test("only what is known of a source is stated", async () => {
  const local = await sourceOf(modelAt(join(newPath(), "mine"), { "README.md": CARD }));
  assert.deepEqual([local.name, local.hub, local.license.link], ["mine", undefined, undefined]);
  assert.deepEqual((await sourceOf(modelAt(snapshot(standInCommit("main")), {}))).hub, { id: "them/tiny" });
  const modules = [{ idx: 1, name: "1", path: "1_Pooling", type: "sentence_transformers.models.Pooling" }];
  assert.equal((await sourceOf(modelAt(newPath(), { "modules.json": modules }))).pipelineTag, "feature-extraction");

  const reporter = recorder();
  const broken = await sourceOf(modelAt(newPath(), { "README.md": "---\nlicense: [mit\n---\n" }), reporter);
  assert.equal(broken.license, undefined);
  assert.match(reporter.warnings.join(), /states no licence or language/);
});

Deno.test("a local adapter makes a fine-tune of its base, and has that base's licence", async () => {
  const base = modelAt(snapshot(COMMIT), { "README.md": CARD });
  const adapter = withFiles(join(newPath(), "tuned"), {
    "adapter_config.json": {
      peft_type: "LORA",
      r: 2,
      lora_alpha: 2,
      target_modules: ["q_proj"],
      base_model_name_or_path: base,
    },
    "README.md": `---\nbase_model: ${base}\nlanguage: de\n---\n`,
  });
  Deno.copyFileSync(join(TINY, "model.safetensors"), join(adapter, "adapter_model.safetensors"));
  const source = await sourceOf(adapter);
  const fields = fieldsOf(frontMatter({ source, hasTowers: true }, [{ format: "compressed-tensors", files: [] }]));
  assert.deepEqual(
    [source.name, fields.base_model, fields.base_model_relation, fields.license, fields.language, fields.pipeline_tag],
    ["tuned", "them/tiny", "finetune", "other", ["de"], "image-text-to-text"],
  );
});

Deno.test("no file has a local path, and the card's one command makes the same folder", async () => {
  const model = modelAt(join(scratch, "my-model"), {
    "config.json": { ...await readJsonIn(TINY, "config.json"), _name_or_path: scratch, extra: { cache_dir: scratch } },
    "tokenizer_config.json": `{"name_or_path": "${scratch}", "model_max_length": 1000000000000000019884624838656}`
      .replaceAll("\\", "/"),
  });
  const out = newPath();
  await exportModel({ ...QUICK, threads: 1, model, preset: "q6_k,q4_k_m", effort: "quick", splitSize: "1GB", out });
  const files = digestsIn(out);
  for (const name of Object.keys(files)) {
    assert(!Deno.readTextFileSync(join(out, name)).includes(basename(scratch)), `${name} has a local path`);
  }
  assert.match(Deno.readTextFileSync(join(out, "tokenizer_config.json")), /1000000000000000019884624838656/);

  const commands = Deno.readTextFileSync(join(out, "README.md")).match(/(?<=^thinquant export ).*/gm);
  assert.equal(commands.length, 1);
  const args = [...commands[0].split(" "), "--device", "cpu", "--threads", "1", "--store", QUICK.store];
  const { code, stderr } = await task("export", args, dirname(model));
  assert.equal(code, 0, stderr);
  assert.deepEqual(digestsIn(join(scratch, "my-model-GGUF")), files);
});

Deno.test("printed options and a file of options are shortened to the flags that matter", async () => {
  const { decoder } = describeConfig(await readJsonIn(TINY, "config.json"));
  const cases = [{ preset: "q4_k_m", effort: "quick", seed: 3 }, { preset: "best", bits: "w4a8" }, { bits: "w8" }];
  for (const flags of cases) {
    const printed = fitToModel(await resolveOptions(flags), decoder);
    assert.deepEqual(await shortFlags(printed, decoder), flags);
  }
  const preset = join(withFiles(newPath(), { "mine.json": { rotation: "none", bits: "w8" } }), "mine.json");
  const flags = await shortFlags({ preset }, decoder);
  const meaning = async (options) => ({ ...fitToModel(await resolveOptions(options), decoder), preset: null });
  assert.notEqual(flags.preset, preset);
  assert.deepEqual(await meaning(flags), await meaning({ preset }));
});

Deno.test("a wrong --repo or --split-size is refused", async () => {
  const faults = [
    [{ repo: "no-owner" }, /--repo must be a hub id/],
    [{ repo: "me/a b" }, /--repo must be a hub id/],
    [{ splitSize: "45" }, /--split-size must be a size/],
    [{ splitSize: "45GB", preset: "fp8" }, /splits only GGUF files/],
  ];
  for (const [options, message] of faults) {
    await assert.rejects(exportModel({ preset: "q6_k", ...options, out: newPath() }), { name: "InputError", message });
  }
});

Deno.test("sizes of files are decimal, unless they say otherwise", () => {
  const texts = ["4.1GB", "12g", "1.5 MiB", "7B", "12", "0GB", "GB"];
  assert.deepEqual(texts.map(parseFileSize), [4.1e9, 12e9, 1572864, 7, undefined, undefined, undefined]);
  assert.deepEqual([999, 999_600, 4_920_739_232].map(formatFileSize), ["999 B", "1.00 MB", "4.92 GB"]);
});

Deno.test("the plot leaves a lossless file out of its logarithmic panel only", async () => {
  const points = [["small", 0.1], ["large", 0.001], ["exact", 0]]
    .map(([label, kl], i) => ({ label, kl, klError: 2 * kl, bytes: (i + 1) * 1e9, top1: 1 - kl }));
  const svg = await drawSizePlot(points);
  assert.deepEqual(points.map(({ label }) => svg.split(`>${label}<`).length - 1), [2, 2, 1]);
  assert.doesNotMatch(svg, /NaN|Infinity/);
});
