import assert from "node:assert/strict";
import { join } from "node:path";
import { writeSafetensors } from "../../formats/safetensors.ts";
import { withTextKeys } from "../../models/families/nested.ts";
import { describeConfig } from "../../models/families/registry.ts";
import { seededFixture, seededModel, seededTensor } from "../support/seeded_models.ts";
import { assertClose, assertRefused, assertSameTensors, openFolder } from "./support.ts";

Deno.test("settings that a description cannot express are refused by name", () => {
  const cases = [
    ["gemma3_text", { use_bidirectional_attention: true }, /use_bidirectional_attention/],
    ["gemma3_text", { rope_parameters: { rope_theta: 5 } }, /rope_parameters/],
    ["gemma4_text", { use_bidirectional_attention: "all" }, /use_bidirectional_attention/],
    ["gemma4_text", { per_layer_config: { 1: { intermediate_size: 8 } } }, /per_layer_config\.1/],
    ["gemma4_text", { per_layer_config: { 1: { head_dim: 8 } } }, /differs between layers of one type/],
    ["gemma4_text", { num_kv_shared_layers: 3 }, /num_kv_shared_layers \(3\)/],
    ["gemma4_text", { kv_sharing_modes: ["store", "store", "store", "reuse"] }, /kv_sharing_modes differs/],
    ["gemma4_text", { vocab_size_per_layer_input: 100 }, /vocab_size_per_layer_input/],
    ["mixtral", { num_experts_per_tok: 5 }, /5 experts, but there are only 4/],
    ["granite", { num_local_experts: 8 }, /"granite" is a mixture of experts/],
    ["glm4_moe", { n_group: 3 }, /n_group \(3\) does not divide the 8 experts/],
    ["glm4_moe", { topk_group: 3 }, /topk_group \(3\) is more than n_group/],
    ["glm4_moe", { num_experts_per_tok: 5 }, /5 experts, but its topk_group groups have only 4/],
    ["glm4_moe", { scoring_func: "softmax" }, /scoring_func/],
    ["glm4_moe", { first_k_dense_replace: 2 }, /leaves none of the 2 layers for experts/],
    ["qwen3_5-nested", { linear_num_value_heads: 4 }, /in text_config, linear_num_value_heads/],
    ["qwen3_5-nested", { layer_types: ["mamba", "mamba"] }, /in text_config, layer_types/],
    ["mistral3-nested", { model_type: "mistral4" }, /text_config.model_type is "mistral4"/],
    ["ministral3", { rope_parameters: { rope_theta: 1e6 } }, /rope_parameters\.llama_4_scaling_beta/],
    ["olmo3", { rope_theta: 1e6 }, /gives rope_theta \(1000000\) only to the layers of full attention/],
    ["gemma4_unified_text", { use_bidirectional_attention: "all" }, /use_bidirectional_attention/],
  ];
  for (const [name, keys, message] of cases) {
    assert.throws(() => describeConfig(withTextKeys(seededFixture(name).config, keys)), message);
  }
});

Deno.test("a model with several residual streams is refused for that", () => {
  const configs = [{ model_type: "deepseek_v4", n_routed_experts: 256 }, { model_type: "qwen4_exp", text_config: {} }];
  for (const config of configs) {
    assert.throws(() => describeConfig(config), RegExp(`"${config.model_type}" has several residual streams`));
  }
});

Deno.test("case: tensors that the hub has and transformers skips are no obstacle", async () => {
  const skipped = {
    gemma4_text: "model.layers.3.self_attn.k_norm.weight",
    qwen3_5_text: "mtp.layers.0.fc.weight",
    glm4_moe: "model.layers.2.eh_proj.weight",
  };
  for (const [name, tensor] of Object.entries(skipped)) {
    using plain = await openFolder(await seededModel(name));
    using other = await openFolder(await seededModel(name, ({ tensors }) => tensors[tensor] = seededTensor("x", [4])));
    await assertSameTensors(other, plain);
  }
  const stray = ({ tensors }) => tensors["model.layers.1.self_attn.v_norm.weight"] = seededTensor("x", [4]);
  await assertRefused(openFolder(await seededModel("gemma4_text", stray)), /unknown "model.layers.1.self_attn.v_norm/);
});

Deno.test("case: a NaN among stacked experts is named with its place", async () => {
  const damage = ({ tensors }) => tensors["model.layers.1.mlp.experts.gate_up_proj"].data[(2 * 40 + 23) * 36 + 5] = NaN;
  using model = await openFolder(await seededModel("mixtral-stacked", damage));
  await assertRefused(model.read("blocks.1.expert.2.expertUp.weight"), /gate_up_proj".* NaN at \[2, 23, 5\]/);
});

/** The model with a LoRA of rank 1 on one module `[outputs, inputs]`, whose alpha a pattern sets to 3. */
async function withLora(name, module, [outputs, inputs]) {
  const folder = await seededModel(name);
  const a = seededTensor("a", [1, inputs]);
  const b = seededTensor("b", [outputs, 1]);
  const config = { peft_type: "LORA", r: 1, target_modules: module, alpha_pattern: { [module]: 3 } };
  await Deno.writeTextFile(join(folder, "adapter_config.json"), JSON.stringify(config));
  await writeSafetensors(join(folder, "adapter_model.safetensors"), {
    [`base_model.model.${module}.lora_A.weight`]: a,
    [`base_model.model.${module}.lora_B.weight`]: b,
  });
  return { folder, change: (i) => 3 * b.data[Math.floor(i / inputs)] * a.data[i % inputs] };
}

Deno.test("a LoRA on a module with interleaved layers gives each of them its own rows", async () => {
  const module = "model.layers.0.self_attn.kv_b_proj";
  const { folder, change } = await withLora("deepseek_v3", module, [192, 32]);
  using merged = await openFolder(folder);
  using expected = await openFolder(
    await seededModel("deepseek_v3", ({ tensors }) => {
      const { data } = tensors[`${module}.weight`];
      data.forEach((value, i) => data[i] = value + change(i));
    }),
  );
  for (const name of ["blocks.0.kFromLatent.weight", "blocks.0.vFromLatent.weight"]) {
    assertClose((await merged.read(name)).data, (await expected.read(name)).data, 1e-5, name);
  }
});

Deno.test("a LoRA is merged under any name that its module had in training", async () => {
  const cases = [
    ["gemma3-nested", "model.language_model.layers.1.mlp.up_proj", "blocks.1.up"],
    ["gemma3-nested", "language_model.model.layers.0.self_attn.o_proj", "blocks.0.o"],
    ["qwen3_5-nested", "model.layers.0.linear_attn.in_proj_a", "blocks.0.deltaStep"],
    ["qwen3_moe-stacked", "model.layers.1.mlp.experts.3.up_proj", "blocks.1.expert.3.expertUp"],
    ["nemotron_h", "model.layers.0.mixer.in_proj", "blocks.0.mambaIn"],
    ["nemotron_h-stacked", "backbone.layers.0.mixer.up_proj", "blocks.0.up"],
  ];
  for (const [name, module, linear] of cases) {
    using base = await openFolder(await seededModel(name));
    const { data, shape } = await base.read(`${linear}.weight`);
    const { folder, change } = await withLora(name, module, shape);
    using merged = await openFolder(folder);
    assertClose((await merged.read(`${linear}.weight`)).data, data.map((x, i) => x + change(i)), 1e-5, module);
  }
  const { folder } = await withLora("qwen3_5-nested", "model.visual.merger.linear_fc2", [36, 32]);
  await assertRefused(openFolder(folder), /changes a tower .*visual\.merger/);
});
