import assert from "node:assert/strict";
import { join } from "node:path";
import { describeCheckpoint } from "../../models/checkpoint/checkpoint.ts";
import { openModelFiles } from "../../models/checkpoint/model_files.ts";
import { recorder } from "../support/runs.ts";
import { copyOfTinyModel, tinyModel } from "../support/tiny_models.ts";
import { assertRefused, assertSameTensors, openFolder, renaming, withTensors } from "./support.ts";

const shard = (number, count = 4) => `model-0000${number}-of-0000${count}.safetensors`;

/** The sharded tiny model without its index. */
async function unindexed() {
  const folder = await copyOfTinyModel("llama2");
  Deno.removeSync(join(folder, "model.safetensors.index.json"));
  const move = (from, to) => Deno.renameSync(join(folder, from), join(folder, to));
  const copy = (from, to) => Deno.copyFileSync(join(folder, from), join(folder, to));
  return { folder, move, copy };
}

Deno.test("case: what wrappers leave in names, in any combination and place, changes nothing", async () => {
  const inBlocks = (wrappers) => (name) => name.replace(/\.\d\./, `$&${wrappers}`);
  const renames = [
    (name) => `_orig_mod.${name}`,
    (name) => `module._orig_mod.module.${name}`,
    (name) => `_fsdp_wrapped_module.base_model.model._orig_mod.${name}`.replace(/(_proj|c_attn)\./, "$1.base_layer."),
    inBlocks("_fsdp_wrapped_module._checkpoint_wrapped_module._orig_mod."),
    (name) => name.replace(/^(model|transformer)\./, "$1._orig_mod."),
    (name) => `model.${name}`,
    (name) => `_forward_module.policy.net.${inBlocks("module.")(name)}`,
  ];
  for (const name of ["gpt2", "llama3", "qwen3"]) {
    using original = await openFolder(await tinyModel(name));
    for (const rename of renames) {
      using model = await openFolder(await withTensors(name, renaming(rename)));
      await assertSameTensors(model, original);
    }
  }
});

Deno.test("one tensor under two names, or a second model, is refused", async () => {
  const doubled = (prefix) =>
    withTensors("qwen3", (tensors) => tensors[`${prefix}model.norm.weight`] = tensors["model.norm.weight"]);
  await assertRefused(openFolder(await doubled("module.")), /one tensor twice, as .*"module.model.norm.weight"/);
  await assertRefused(openFolder(await doubled("ema.")), /unknown "ema.model.norm.weight"/);
});

Deno.test("case: a state dict with an unmerged adapter is refused, unless the base alone is asked for", async () => {
  const folder = await withTensors("qwen3", (tensors) => {
    const head = tensors["lm_head.weight"];
    renaming((name) =>
      `base_model.model.${name.replace("q_proj", "$&.base_layer").replace("lm_head", "$&.original_module")}`
    )(tensors);
    tensors["base_model.model.lm_head.modules_to_save.default.weight"] = { ...head, data: head.data.map(() => 1) };
    tensors["base_model.model.model.layers.0.self_attn.q_proj.lora_A.default.weight"] = head;
  });
  await assertRefused(openFolder(folder), /not merged: .*lora_A.default.weight.*--no-adapter/);
  using alone = await openFolder(folder, false);
  using original = await openFolder(await tinyModel("qwen3"));
  await assertSameTensors(alone, original);
});

Deno.test("case: a whole set of shards needs no index", async () => {
  using original = await openFolder(await tinyModel("llama2"));
  for (
    const nameOf of [
      shard,
      (i) => shard(i - 1),
      (i) => shard(i - 1, 3),
      (i) => `model.safetensors-${i}-of-4.safetensors`,
    ]
  ) {
    const { folder, move } = await unindexed();
    for (const i of [1, 2, 3, 4]) move(shard(i), nameOf(i));
    using model = await openFolder(folder);
    await assertSameTensors(model, original);
  }
});

Deno.test("case: shards without an index are refused by name if they are incomplete, mixed or overlapping", async () => {
  const cases = [
    ...[1, 3, 4].map((i) => [({ move }) => move(shard(i), "other"), new RegExp(`missing the shard "${shard(i)}"`)]),
    [({ copy }) => copy(shard(1), shard(2, 2)), /more than one set: "model-00002-of-00002.safetensors"/],
    [({ copy }) => copy(shard(1), shard(5)), /more than one set: "model-00005-of-00004.safetensors"/],
    [({ copy }) => copy(shard(1), shard(2)), /is in both .*00001-of-00004.safetensors and .*00002-of/],
  ];
  for (const [edit, message] of cases) {
    const model = await unindexed();
    edit(model);
    await assertRefused(openFolder(model.folder), message);
  }
});

Deno.test("shards beside a whole file are passed over with a warning", async () => {
  const { folder, copy } = await unindexed();
  copy(shard(1), "model.safetensors");
  const reporter = recorder();
  await describeCheckpoint(await openModelFiles({ model: folder }, { reporter }), reporter);
  assert.match(reporter.warnings.join(), /model.safetensors of .* is read, and not "model-00001/);
});
