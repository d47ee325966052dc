/** The configs and checkpoints of the families with Mamba-2 layers or short convolutions. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { sizeOf, sumOf } from "../../base/array.ts";
import { parseJson } from "../../formats/json.ts";
import { tensorSources } from "../../models/families/layout.ts";
import { describeConfig } from "../../models/families/registry.ts";
import { seededFixture, seededModel } from "../support/seeded_models.ts";
import { assertSameTensors, openFolder } from "./support.ts";
import published from "../fixtures/models/published_hybrids.json" with { type: "json" };

Deno.test("published configs have as many numbers as transformers builds for them", () => {
  for (const [name, { config, numbers }] of Object.entries(published)) {
    const { decoder, layout } = describeConfig(config);
    const sources = [...tensorSources(decoder, layout)].filter(([name]) => name !== "head.weight" || !decoder.tied);
    assert.equal(sumOf(sources, ([, { shape }]) => sizeOf(shape)), numbers, name);
  }
});

Deno.test("settings of a hybrid that are wrong or not supported are refused by name", () => {
  const cases = [
    ["granitemoehybrid", { mamba_d_head: 7 }, /mamba_n_heads \(4\) times mamba_d_head \(7\)/],
    ["granitemoehybrid", { mamba_n_groups: 3 }, /not a multiple of mamba_n_groups \(3\)/],
    ["granitemoehybrid", { layer_types: ["mamba"] }, /layer_types/],
    ["granitemoehybrid", { position_embedding_type: "alibi" }, /position_embedding_type/],
    ["nemotron_h", { moe_latent_size: 16 }, /moe_latent_size cannot be 16. Experts in a latent space/],
    ["nemotron_h", { hybrid_override_pattern: "MG*" }, /hybrid_override_pattern cannot be "MG\*"/],
    ["nemotron_h", { num_hidden_layers: 4 }, /hybrid_override_pattern has 3 blocks/],
    ["nemotron_h", { time_step_limit: [0] }, /time_step_limit/],
    ["nemotron_h", { sliding_window: 8 }, /sliding_window/],
    ["lfm2", { layer_types: ["conv", "sliding_attention"] }, /layer_types\.1/],
    ["lfm2_moe", { num_dense_layers: 2 }, /num_dense_layers \(2\)/],
  ];
  for (const [name, keys, message] of cases) {
    assert.throws(() => describeConfig({ ...seededFixture(name).config, ...keys }), message);
  }
});

Deno.test("case: Nemotron-H opens with Python's Infinity in its config, and with a drafter", async () => {
  const folder = await seededModel("nemotron_h", ({ config, tensors }) => {
    config.time_step_limit = [0, "LIMIT"];
    tensors["mtp.layers.0.enorm.weight"] = tensors["backbone.norm_f.weight"];
  });
  const path = join(folder, "config.json");
  Deno.writeTextFileSync(path, Deno.readTextFileSync(path).replace('"LIMIT"', "Infinity"));
  using plain = await openFolder(await seededModel("nemotron_h"));
  using model = await openFolder(folder);
  assert.deepEqual(model.decoder, plain.decoder);
  await assertSameTensors(model, plain);

  const text = String.raw`["\\", "\", Infinity]", -Infinity]`;
  assert.deepEqual(parseJson(text, "text"), ["\\", '", Infinity]', -Infinity]);
});
