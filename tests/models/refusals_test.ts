import assert from "node:assert/strict";
import { join } from "node:path";
import { silent } from "../../base/reporter.ts";
import { openRepository } from "../../formats/hub/repository.ts";
import { checkWeights, openCheckpoint } from "../../models/checkpoint/checkpoint.ts";
import { copyOfTinyModel } from "../support/tiny_models.ts";
import { assertRefused, editJson, openFolder, withConfig, withTensors } from "./support.ts";

const INDEX = "model.safetensors.index.json";
const SHARD = "model-00004-of-00004.safetensors";

/** Asserts a refusal, and gives the files that were fetched on the way to it. */
async function fetchedBeforeRefusal(folder: string, message: RegExp) {
  const repository = await openRepository(folder, { reporter: silent });
  const fetched: string[] = [];
  const find = repository.find.bind(repository);
  repository.find = (file) => {
    fetched.push(file);
    return find(file);
  };
  repository.findAll = (files) => Array.fromAsync(files, repository.find);
  await assertRefused(openCheckpoint(repository), message);
  return fetched;
}

const BY_CONFIG: [string, string, object, RegExp][] = [
  [
    "a mixture of experts",
    "mistral",
    { model_type: "phimoe", num_local_experts: 8 },
    /"phimoe" is a mixture of experts/,
  ],
  ["a mixture of experts that claims to be Llama", "llama3", { n_routed_experts: 4 }, /experts \(n_routed_experts\)/],
  [
    "a nested text_config",
    "llama3",
    { model_type: "llava", text_config: { model_type: "llama" } },
    /"llava".*text_config/,
  ],
  ["custom code", "llama3", { auto_map: { AutoModelForCausalLM: "mine.Net" } }, /own code \("mine.Net"\)/],
  ["custom code in Phi-3", "phi3", { auto_map: { AutoModel: "mine.Net" } }, /own code/],
  ["an unknown family", "llama3", { model_type: "gemma2" }, /"gemma2" is not supported.*gpt2, llama/],
  ["a config without a family", "llama3", { model_type: undefined }, /config.json of .*model_type is missing/],
  ["a classifier", "qwen2", { architectures: ["Qwen2ForSequenceClassification"] }, /not a causal language model/],
  ["an unknown activation", "llama3", { hidden_act: "mish" }, /hidden_act cannot be "mish"/],
  ["an unknown RoPE type", "llama3", { rope_scaling: { type: "mrope" } }, /"mrope"/],
  ["an unknown kind of layer", "qwen3", { layer_types: ["full_attention", "linear_attention"] }, /"linear_attention"/],
  ["a sliding layer without a window", "qwen2", { use_sliding_window: false }, /sliding_window is not set/],
  ["a size that is no integer", "llama3", { hidden_size: "48" }, /hidden_size cannot be "48"/],
  ["an absurd depth", "llama3", { num_hidden_layers: 1e9 }, /num_hidden_layers cannot be 1000000000/],
  ["a group of heads that is not whole", "llama3", { num_key_value_heads: 3 }, /not a multiple of num_key_value_heads/],
  ["a width that the heads do not divide", "gpt2", { n_head: 5 }, /not a multiple of n_head/],
  ["an attention scale for each layer", "gpt2", { scale_attn_by_inverse_layer_idx: true }, /inverse_layer_idx/],
  ["bidirectional attention", "llama3", { is_causal: false }, /is_causal cannot be false/],
  ["a setting for one layer", "llama3", { per_layer_config: { 1: { rms_norm_eps: 1 } } }, /differ between layers/],
  ["cross-attention", "gpt2", { add_cross_attention: true }, /add_cross_attention/],
];

for (const [kind, name, changes, message] of BY_CONFIG) {
  Deno.test(`case: ${kind} is refused before any weight is fetched`, async () => {
    assert.deepEqual(await fetchedBeforeRefusal(await withConfig(name, changes), message), ["config.json"]);
  });
}

Deno.test("a config that is absent or no object is refused", async () => {
  const folder = await copyOfTinyModel("gpt2");
  for (const text of ["null", "[]", "7"]) {
    await Deno.writeTextFile(join(folder, "config.json"), text);
    await assertRefused(openFolder(folder), /config.json of .*expected object/);
  }
  await Deno.remove(join(folder, "config.json"));
  await assertRefused(openFolder(folder), /has no config.json/);
});

Deno.test("case: a model with only .bin files is refused with the way to convert it", async () => {
  const folder = await copyOfTinyModel("gpt2");
  await Deno.rename(join(folder, "model.safetensors"), join(folder, "pytorch_model.bin"));
  const fetched = await fetchedBeforeRefusal(folder, /only .bin weights.*save_pretrained/);
  assert.ok(!fetched.includes("pytorch_model.bin"));
  await Deno.remove(join(folder, "pytorch_model.bin"));
  await assertRefused(openFolder(folder), /has no weights/);
});

Deno.test("case: a missing shard is named before any other is fetched", async () => {
  const folder = await copyOfTinyModel("llama2");
  await Deno.remove(join(folder, SHARD));
  assert.deepEqual(await fetchedBeforeRefusal(folder, /missing the shard "model-00004/), ["config.json", INDEX]);
});

Deno.test("case: a truncated shard is named", async () => {
  const folder = await copyOfTinyModel("llama2");
  await Deno.truncate(join(folder, SHARD), (await Deno.stat(join(folder, SHARD))).size - 1);
  await assertRefused(openFolder(folder), /00004-of-00004.safetensors is truncated/);
});

Deno.test("case: a Git LFS pointer in place of any file is named", async () => {
  for (const file of [SHARD, INDEX, "config.json"]) {
    const folder = await copyOfTinyModel("llama2");
    await Deno.writeTextFile(join(folder, file), "version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 9\n");
    await assertRefused(openFolder(folder), new RegExp(`${file} is a Git LFS pointer`));
  }
});

Deno.test("case: a shard's name never leads outside the model's folder", async () => {
  const folder = await copyOfTinyModel("llama2");
  const outside = join(folder, "..", SHARD);
  await Deno.rename(join(folder, SHARD), outside);
  for (const name of [`../${SHARD}`, `a/../../${SHARD}`, `..\\${SHARD}`, outside, ""]) {
    await editJson(join(folder, INDEX), { weight_map: { "lm_head.weight": name } });
    assert.deepEqual(await fetchedBeforeRefusal(folder, /leads outside/), ["config.json", INDEX]);
  }
});

Deno.test("an index without file names, or with a tensor in two shards, is refused", async () => {
  const folder = await copyOfTinyModel("llama2");
  for (const map of [undefined, {}, { a: 1 }]) {
    await editJson(join(folder, INDEX), { weight_map: map });
    await assertRefused(openFolder(folder), /has no weight_map/);
  }
  await Deno.copyFile(join(folder, SHARD), join(folder, "again.safetensors"));
  await editJson(join(folder, INDEX), { weight_map: { a: SHARD, b: "again.safetensors" } });
  await assertRefused(openFolder(folder), /is in both .*again.safetensors and/);
});

Deno.test("case: an unknown tensor is refused by name", async () => {
  await assertRefused(
    openFolder(await withConfig("qwen3", { model_type: "llama" })),
    /unknown "model.layers.0.self_attn.k_norm.weight".* and 1 more/,
  );
  await assertRefused(
    openFolder(await withConfig("llama-biased", { mlp_bias: false })),
    /unknown ".*mlp.down_proj.bias"/,
  );
});

Deno.test("case: a missing tensor is refused by name", async () => {
  const folder = await withTensors("gpt2", (tensors) => delete tensors["transformer.h.1.attn.c_attn.bias"]);
  await assertRefused(openFolder(folder), /missing "transformer.h.1.attn.c_attn.bias"\./);
  await assertRefused(
    openFolder(await withConfig("llama3", { tie_word_embeddings: false })),
    /missing "lm_head.weight"/,
  );
});

Deno.test("case: each tensor's shape is checked against the config", async () => {
  const cases = [
    ["llama3", { head_dim: undefined }, /q_proj.weight.*\[64, 48\], but config.json implies \[48, 48\]/],
    ["phi3", { num_key_value_heads: 3 }, /qkv_proj.weight.*\[80, 48\], but config.json implies \[144, 48\]/],
    ["gpt2", { n_inner: null }, /c_fc.weight.*\[36, 52\], but config.json implies \[36, 144\]/],
    ["mistral", { vocab_size: 300 }, /embed_tokens.weight/],
  ] as const;
  for (const [name, changes, message] of cases) {
    await assertRefused(openFolder(await withConfig(name, changes)), message);
  }
});

Deno.test("case: integer weights are refused even when the config does not own up to them", async () => {
  const name = "model.layers.1.mlp.up_proj.weight";
  const folder = await withTensors("mistral", (tensors) => {
    tensors[name] = { data: new Int8Array(tensors[name].data.length), shape: tensors[name].shape };
  });
  await assertRefused(openFolder(folder), /up_proj.weight.*has the type I8.*already quantized/);
});

Deno.test("case: a NaN or an infinity in a weight is named with its place", async () => {
  const cases = [
    [
      "gpt2",
      "transformer.h.1.attn.c_attn.weight",
      2 * 108 + 80,
      NaN,
      "blocks.1.v.weight",
      /c_attn.weight.*NaN at \[2, 80\]/,
    ],
    [
      "phi3",
      "model.layers.0.mlp.gate_up_proj.weight",
      100 * 48 + 5,
      Infinity,
      "blocks.0.up.weight",
      /Infinity at \[100, 5\]/,
    ],
    ["qwen3", "model.norm.weight", 35, -Infinity, "norm.gain", /model.norm.weight.*-Infinity at \[35\]/],
  ] as const;
  for (const [name, stored, index, value, canonical, message] of cases) {
    using model = await openFolder(await withTensors(name, (tensors) => tensors[stored].data[index] = value));
    await assertRefused(model.read(canonical), message);
    await assertRefused(checkWeights(model), message);
  }
});
