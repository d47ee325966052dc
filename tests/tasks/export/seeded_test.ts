import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { range } from "../../../base/array.ts";
import { readSafetensors } from "../../../formats/safetensors.ts";
import { exportModel } from "../../../tasks/export/export.ts";
import { assertClose, assertRefused } from "../../models/support.ts";
import { assertNear } from "../../support/numbers.ts";
import { recordedLogits, resizedModel, SEEDED_TOKENS, seededLogits, seededModel } from "../../support/seeded_models.ts";
import { MODEL_FIXTURES } from "../../support/tiny_models.ts";
import { UNTRUNCATED_YARN } from "./converter_cases.ts";
import { throughGguf } from "./gguf_support.ts";
import { exported, newPath, QUICK, readJsonIn, scoredLogits, weightValues } from "./support.ts";

const W4 = { rotation: "none", bits: "w4", weights: "rtn", groupSize: 32 };
const ROTATED = { rotation: "quarot", online: "none" };
const tensorsIn = (folder) => readSafetensors(join(folder, "model.safetensors"));

Deno.test("hf: stacks, interleaved rows and gains less 1 keep their form, and the model its logits", async () => {
  for (const name of ["qwen3_5_moe-stacked", "qwen3_vl_moe_text", "gemma3-nested", "gpt_oss", "deepseek_v3-stacked"]) {
    const model = await seededModel(name);
    const { out } = await exported("hf", { model, ...ROTATED });
    const logits = await scoredLogits({ model: out, rotation: "none", bits: "w16" }, SEEDED_TOKENS);
    assertClose(recordedLogits(logits), seededLogits(name), 1e-4, name);
    const [before, after] = [await tensorsIn(model), await tensorsIn(out)];
    for (const [key, { shape }] of Object.entries(before)) assert.deepEqual(after[key].shape, shape, key);
  }
});

Deno.test("hf: a rotated hybrid keeps its logits, an infinite limit, and says under both keys that it is untied", async () => {
  const configs = {};
  for (const name of ["lfm2", "nemotron_h"]) {
    const model = await seededModel(name, ({ config }) => config.time_step_limit = [0, Infinity]);
    const { out } = await exported("hf", { model, ...ROTATED });
    const logits = await scoredLogits({ model: out, rotation: "none", bits: "w16" }, SEEDED_TOKENS);
    assertClose(recordedLogits(logits), seededLogits(name), 1e-4, name);
    configs[name] = await readJsonIn(out, "config.json");
  }
  assert.deepEqual([configs.lfm2.tie_embedding, configs.lfm2.tie_word_embeddings], [false, false]);
  assert.deepEqual(configs.nemotron_h.time_step_limit, [0, Infinity]);
});

Deno.test("hf: a tower's output turns as the embeddings do, the rest of it stays, and the drafter goes", async () => {
  const [writer, table] = ["model.visual.merger.linear_fc2", "model.language_model.embed_tokens.weight"];
  const model = await seededModel("qwen3_5-nested", ({ tensors }) => {
    const [word, weight] = [tensors[table].data.slice(0, 36), tensors[`${writer}.weight`]];
    tensors[`${writer}.bias`].data.set(word);
    word.forEach((value, row) => weight.data[row * weight.shape[1]] = value);
    tensors["mtp.norm.weight"] = { data: word, shape: [36] };
  });
  await Deno.writeTextFile(join(model, "preprocessor_config.json"), "{}");
  const { out, result } = await exported("hf", { model, ...ROTATED });
  const [before, after] = [await tensorsIn(model), await tensorsIn(out)];
  const [word, { data, shape: [, width] }] = [after[table].data.slice(0, 36), after[`${writer}.weight`]];
  assertNear(after[`${writer}.bias`].data, word, 1e-5);
  assertNear(range(36).map((row) => data[row * width]), word, 1e-5);
  for (const key of Object.keys(before).filter((key) => key.includes("visual") && !key.startsWith(writer))) {
    assert.deepEqual(after[key].data, before[key].data, key);
  }
  assert(!("mtp.norm.weight" in after) && "preprocessor_config.json" in result.export.files);
  assert.match(result.export.notes.join(), /is rotated by R1.*mtp.*left out/);
});

Deno.test("hf: what Qwen3-VL's tower adds after the first blocks is rotated too", async () => {
  const mergers = ["merger", "deepstack_merger_list.0", "deepstack_merger_list.1"];
  const biases = mergers.map((merger) => `model.visual.${merger}.linear_fc2.bias`);
  const embedding = (tensors, id) =>
    tensors["model.language_model.embed_tokens.weight"].data.slice(64 * id, 64 * (id + 1));
  const model = await seededModel("qwen3_vl_text", ({ tensors }) => {
    biases.forEach((bias, id) => tensors[bias].data.set(embedding(tensors, id)));
  });
  const after = await tensorsIn((await exported("hf", { model, ...ROTATED })).out);
  biases.forEach((bias, id) => assertNear(after[bias].data, embedding(after, id), 1e-5, bias));
  assert.notDeepEqual(after[biases[2]].data, (await tensorsIn(model))[biases[2]].data);
});

Deno.test("compressed-tensors: stacked experts are packed one by one, and routers and towers are ignored", async () => {
  const { out } = await exported("compressed-tensors", { model: await seededModel("qwen3_5_moe-stacked"), ...W4 });
  const names = Object.keys(await tensorsIn(out));
  assert(names.includes("model.language_model.layers.1.mlp.experts.4.down_proj.weight_packed"));
  const { ignore } = (await readJsonIn(out, "config.json")).quantization_config;
  const isIgnored = (name) => ignore.some((target) => RegExp(`^${target.slice(3)}`).test(name.replace(/\.\w+$/, "")));
  for (const name of names.filter((name) => /(proj\w*|gate|fc\d|lm_head)\.weight(_packed)?$/.test(name))) {
    assert.equal(isIgnored(name), !name.endsWith("packed"), name);
  }
  assert.match(await Deno.readTextFile(join(out, "config.json")), /"rope_theta": 10000\.0,[^]*"vocab_size": 272\b[^.]/);
});

Deno.test("gguf: a delta net's value heads take turns, in rows and in columns", async () => {
  const options = { model: await seededModel("qwen3_5_text"), ...W4 };
  const [{ values }, order] = [await throughGguf(options), [0, 2, 1, 3]];
  const moved = (all, size, first = 0) => [
    ...all.slice(0, first),
    ...order.flatMap((head) => all.slice(first + head * size, first + (head + 1) * size)),
  ];
  const weight = async (linear) => (await weightValues(options, 0, [linear])).weight;
  assertNear(values("blk.0.attn_qkv.weight"), moved(await weight("deltaQkv"), 32 * 64, 128 * 64), 0);
  const out = await weight("deltaOut");
  assertNear(values("blk.0.ssm_out.weight"), range(64).flatMap((row) => moved(out.slice(128 * row), 32)), 0);
  const { data } = (await tensorsIn(options.model))["model.layers.0.linear_attn.A_log"];
  assertNear(values("blk.0.ssm_a"), order.map((head) => -Math.exp(data[head])), 1e-6);
});

Deno.test("gguf: the keys of latent attention keep eval's values when each head is transposed", async () => {
  const model = await seededModel("deepseek_v3");
  for (const options of [{ model, ...W4 }, { model, preset: "q4_k_m" }]) {
    const { values } = await throughGguf(options);
    const { weight } = await weightValues(options, 1, ["kFromLatent"]);
    // Each of the 2 heads is [64, 32] here, and [32, 64] in the file.
    const ours = (i) => (i & ~2047) + 32 * (i & 63) + (i >> 6 & 31);
    assertNear(values("blk.1.attn_k_b.weight"), weight.map((_, i) => weight[ours(i)]), 0);
  }
});

Deno.test("gpt-oss is exported with the YaRN that llama.cpp and mlx-lm truncate, and the result says so", async () => {
  const model = await resizedModel("gpt_oss", { rope_parameters: UNTRUNCATED_YARN });
  for (const [format, flags] of [["gguf", W4], ["mlx", { weights: "rtn", balance: "off" }]]) {
    const { result } = await exported(format, { model, ...flags });
    assert.match(result.export.notes.join(), /(llama.cpp|mlx-lm) rounds the ends of YaRN's ramp/);
  }
});

Deno.test("gguf: Gemma 4 has each layer's sizes, and no frequency for the pairs that do not turn", async () => {
  const { metadata, values, names } = await throughGguf({ model: await seededModel("gemma4_text"), ...W4 });
  const keys = ["attention.sliding_window_pattern", "attention.shared_kv_layers", "feed_forward_length"];
  assert.deepEqual(keys.map((key) => metadata[`gemma4.${key}`]), [[true, false, true, false], 2, [32, 32, 64, 64]]);
  assert.deepEqual(values("rope_freqs.weight").map((factor) => factor > 1e20), range(16).map((pair) => pair >= 4));
  assert(names.includes("per_layer_token_embd.weight") && !names.includes("blk.2.attn_k.weight"));
});

Deno.test("gguf: Gemma's tokenizer is known, and its runs of spaces are ordinary tokens", async () => {
  const model = await seededModel("gemma3_text", ({ config, tensors }) => {
    config.vocab_size = 608;
    tensors["model.embed_tokens.weight"] = { data: Float32Array.from(range(608 * 64), Math.sin), shape: [608, 64] };
  });
  const source = join(MODEL_FIXTURES, "../tokenizers/llama2");
  const definition = await readJsonIn(source, "tokenizer.json");
  const id = definition.model.vocab["▁the"];
  definition.normalizer = { type: "Replace", pattern: { String: " " }, content: "▁" };
  definition.pre_tokenizer = { type: "Split", pattern: { String: " " }, behavior: "MergedWithPrevious", invert: false };
  definition.added_tokens.push({ ...definition.added_tokens[0], id, content: "▁the", special: false });
  await Deno.writeTextFile(join(model, "tokenizer.json"), JSON.stringify(definition));
  await Deno.copyFile(join(source, "tokenizer_config.json"), join(model, "tokenizer_config.json"));
  const { metadata } = await throughGguf({ model, ...W4 });
  assert.deepEqual([metadata["tokenizer.ggml.add_space_prefix"], metadata["tokenizer.ggml.token_type"][id]], [
    false,
    1,
  ]);
});

Deno.test("what a consumer lacks of a family is refused before any work", async () => {
  const withoutWriter = ({ tensors }) => delete tensors["multi_modal_projector.linear_2.weight"];
  const cases = [
    ["onnx", "qwen3_5_moe_text", W4, /not written for experts or linear attention/],
    ["onnx", "gemma4_text", W4, /shared keys and values or per-layer inputs/],
    ["hf", "mistral3-nested", ROTATED, /no multi_modal_projector.linear_2/, withoutWriter],
    ["compressed-tensors", "gemma4-experts", { ...W4, bits: "w3" }, /Only vLLM runs.*not support 3-bit experts/],
    [
      "compressed-tensors",
      "lfm2",
      { preset: "w4a4", rotation: "quarot" },
      /not support a head apart from the embeddings/,
    ],
    ["compressed-tensors", "granitemoehybrid", { preset: "nvfp4" }, /those experts' inputs: use --bits w4/],
    ["compressed-tensors", "gemma4_text", { ...W4, bits: "w4a8" }, /one size of head/],
    ["compressed-tensors", "gemma4-experts", { preset: "fp8", bits: "w8" }, /FP8 weights alone: use no --bits/],
    ["compressed-tensors", "mixtral", { ...W4, bits: "w4a8" }, /inputs of experts asymmetrically: use --bits w4/],
    ["compressed-tensors", "qwen3_5_text", { ...W4, online: "r4" }, /one R4/],
    ["gguf", "olmo3-bases", W4, /olmo2 does not have this model's RoPE scaling/],
    ["onnx", "lfm2", W4, /not written for short convolutions/],
    ["gguf", "granitemoehybrid-dense", W4, /no bias on mambaIn[^]*a mamba_expand of 2[^]*no time_step_limit/],
    ["gguf", "lfm2_moe-stacked", W4, /expert_bias[^]*sum to 1/],
    ["mlx", "lfm2", { preset: "mlx4", ...ROTATED }, /R1 unties the head/],
    ["gguf", "smollm3-sliding", W4, /all layers but every fourth/],
    ["gguf", "qwen3_moe-stacked", W4, /experts in every layer[^]*sum to 1/],
    ["gguf", "gpt_oss-clamped", W4, /a bias on o[^]*every other layer[^]*swiglu_limit[^]*not tied/],
    ["gguf", "deepseek_v3-stacked", W4, /no bias on kvLatent[^]*rope_interleave/],
    ["compressed-tensors", "gpt_oss", W4, /gpt_oss's experts only as stacks/],
    ["onnx", "deepseek_v3", W4, /latent attention/],
    ["gguf", "qwen3_5_moe-stacked", W4, /keys and values of one size/],
  ];
  for (const [format, name, flags, message, edit] of cases) {
    const [out, store, model] = [newPath(), newPath(), await seededModel(name, edit)];
    await assertRefused(exportModel({ ...QUICK, ...flags, model, format, out, store }), message);
    assert(!existsSync(out) && !existsSync(join(store, "eval")), name);
  }
});
