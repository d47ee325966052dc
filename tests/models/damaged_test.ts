/** Checkpoints that a wrong config, an unfinished download or an earlier save has damaged. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { estimateRun, runPipeline } from "../../mod.ts";
import { describeCheckpoint } from "../../models/checkpoint/checkpoint.ts";
import { openModelFiles } from "../../models/checkpoint/model_files.ts";
import { MockHub } from "../support/mock_hub.ts";
import { quickOptions, recorder } from "../support/runs.ts";
import { seededModel } from "../support/seeded_models.ts";
import { copyOfTinyModel } from "../support/tiny_models.ts";
import { assertRefused, editJson, openFolder, withConfig, withTensors } from "./support.ts";

const INDEX = "model.safetensors.index.json";
const shardName = (number, count) => `model-0000${number}-of-0000${count}.safetensors`;

Deno.test("case: a vocab_size that the weights contradict is refused before the tokenizer is read", async () => {
  const folder = await seededModel("qwen3_moe", ({ config }) => config.vocab_size = 2 ** 26);
  await Deno.remove(join(folder, "tokenizer.json"));
  const message =
    /embed_tokens.weight" of .* has the shape \[272, \d+\], but config.json gives a vocab_size of 67108864/;
  await assertRefused(runPipeline(await quickOptions(folder, { preset: "q4_k_m", calibration: "self" })), message);

  await using hub = new MockHub();
  for (const file of ["config.json", "model.safetensors"]) {
    hub.put("owner/name", file, await Deno.readFile(join(folder, file)));
  }
  const files = await openModelFiles({ model: "owner/name" }, hub.options());
  await assertRefused(describeCheckpoint(files, hub.reporter, { needsWeights: true }), message);
  assert.deepEqual(Array.from(Deno.readDirSync(hub.cached("blobs"))).length, 1);
});

Deno.test("case: 4,096 layers of 4,096 experts are refused before their tensors are listed", async () => {
  const sizes = { num_hidden_layers: 4096, num_experts: 4096, num_local_experts: 4096 };
  for (const name of ["qwen3_moe", "mixtral-stacked"]) {
    const options = await quickOptions(await seededModel(name, ({ config }) => Object.assign(config, sizes)));
    await assertRefused(runPipeline(options), /gate.weight" of .* but config.json gives 4096 experts/);
    await assertRefused(estimateRun(options), /experts in 4096 layers/);
    await assertRefused(openFolder(options.model), /experts in 4096 layers/);
  }
  const deep = await seededModel("mixtral", ({ config }) => config.num_hidden_layers = 4096);
  await assertRefused(openFolder(deep), /have 2 layers, but config.json gives 4096/);
});

Deno.test("case: a file that ends in zeros, or a block of zeros, is refused as an unfinished download", async () => {
  const cases = [
    [await copyOfTinyModel("gpt2"), "model.safetensors", 0.5],
    [await copyOfTinyModel("llama2"), shardName(2, 4), 0.3],
    [await seededModel("gemma3_text"), "model.safetensors", 0.6],
    [await seededModel("qwen3_5-nested"), "model.safetensors", 0.4],
  ];
  for (const [folder, file, arrived] of cases) {
    const path = join(folder, file);
    const { size } = await Deno.stat(path);
    await Deno.truncate(path, Math.floor(arrived * size));
    await Deno.truncate(path, size);
    await assertRefused(openFolder(folder), RegExp(`${file} holds only zeros in .* unfinished download`));
  }
  const empty = await copyOfTinyModel("gpt2");
  await Deno.writeFile(join(empty, "model.safetensors"), new Uint8Array(1000));
  await assertRefused(runPipeline(await quickOptions(empty)), /starts with zeros, as an unfinished download/);

  const withZeros = (pattern) =>
    withTensors("mistral", (tensors) => {
      for (const [name, { data }] of Object.entries(tensors)) if (pattern.test(name)) data.fill(0);
    });
  await assertRefused(openFolder(await withZeros(/layers\.0\./)), /zeros in "model.layers.0.* that block/);
  using expanded = await openFolder(await withZeros(/layers\.1\..*(o|down)_proj/));
  assert.equal(expanded.decoder.layers, 2);
});

Deno.test("case: a head that breaks off inside a row is unfinished, and one with rows of padding is not", async () => {
  const withHeadUpTo = (rows) =>
    seededModel("olmo2", ({ tensors }) => {
      const head = tensors["lm_head.weight"];
      head.data.fill(0, rows * head.shape[1]);
      delete tensors["lm_head.weight"];
      tensors["lm_head.weight"] = head;
    });
  await assertRefused(openFolder(await withHeadUpTo(260.5)), /zeros in "lm_head.weight"/);
  using padded = await openFolder(await withHeadUpTo(100));
  assert.equal(padded.decoder.vocabulary, 272);
});

Deno.test("case: an index from another split of the weights is named, and the advice works", async () => {
  const folder = await copyOfTinyModel("llama2");
  await editJson(join(folder, INDEX), { weight_map: { a: shardName(1, 2), b: shardName(2, 2) } });
  await assertRefused(openFolder(folder), /index.json of .* is left over from another split.*Delete the index/);
  await Deno.remove(join(folder, INDEX));
  using checkpoint = await openFolder(folder);
  assert.equal(checkpoint.files.length, 4);
});

Deno.test("case: shards of another save do not hide whether the index or a shard is at fault", async () => {
  const folder = await copyOfTinyModel("llama2");
  await Deno.copyFile(join(folder, shardName(1, 4)), join(folder, shardName(1, 2)));
  await Deno.rename(join(folder, shardName(3, 4)), join(folder, "aside"));
  await assertRefused(openFolder(folder), /is missing the shard "model-00003-of-00004/);
  await Deno.rename(join(folder, "aside"), join(folder, shardName(3, 4)));
  await editJson(join(folder, INDEX), { weight_map: { a: shardName(1, 2), b: shardName(2, 2) } });
  await assertRefused(openFolder(folder), /left over.*Delete the index and "model-00001-of-00002.safetensors",/);
});

Deno.test("case: weights in another program's format are named", async () => {
  const folder = await copyOfTinyModel("gpt2");
  await Deno.rename(join(folder, "model.safetensors"), join(folder, "consolidated.safetensors"));
  await assertRefused(openFolder(folder), /has "consolidated.safetensors", but no weights in the format of transf/);
});

Deno.test("case: a wrong vocab_size is refused early if the one table is stored as the head", async () => {
  const model = await seededModel("gemma3_text", ({ config, tensors }) => {
    config.vocab_size = 2 ** 26;
    tensors["lm_head.weight"] = tensors["model.embed_tokens.weight"];
    delete tensors["model.embed_tokens.weight"];
  });
  const files = await openModelFiles({ model }, { reporter: recorder() });
  await assertRefused(describeCheckpoint(files, recorder(), { needsWeights: true }), /lm_head.* a vocab_size of/);
});

Deno.test("case: shards of a second save that the index does not list get a warning", async () => {
  const model = await withConfig("llama2", {});
  await Deno.copyFile(join(model, shardName(1, 4)), join(model, shardName(1, 1)));
  const reporter = recorder();
  await describeCheckpoint(await openModelFiles({ model }, { reporter }), reporter);
  assert.match(reporter.warnings.join(), /does not list "model-00001-of-00001.safetensors"/);
});
