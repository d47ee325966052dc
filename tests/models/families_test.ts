import assert from "node:assert/strict";
import { describeConfig, FAMILIES } from "../../models/families/registry.ts";
import { SEEDED_MODELS } from "../support/seeded_models.ts";
import { FAMILY_MODELS, tinyModel } from "../support/tiny_models.ts";
import { openFolder } from "./support.ts";
import defaults from "../fixtures/models/defaults.json" with { type: "json" };

Deno.test("every family has a tiny model, and its description is plain JSON", async () => {
  const covered = [];
  for (const name of FAMILY_MODELS) {
    using model = await openFolder(await tinyModel(name));
    assert.deepEqual(JSON.parse(JSON.stringify(model.decoder)), model.decoder);
    covered.push(model.decoder.family);
  }
  covered.push(...SEEDED_MODELS.filter((name) => !name.includes("-")));
  assert.deepEqual(covered.sort(), FAMILIES.map(({ type }) => type).sort());
});

Deno.test("absent keys take transformers' defaults", () => {
  for (const [type, expected] of Object.entries(defaults)) {
    const { decoder } = describeConfig({ model_type: type });
    assert.deepEqual(decoder, { ...decoder, ...expected });
  }
});

Deno.test("case: explicit head_dim and num_key_value_heads win", async () => {
  using model = await openFolder(await tinyModel("llama-biased"));
  const shapes = ["q", "k", "v", "o"].map((linear) => model.shapes.get(`blocks.0.${linear}.weight`));
  assert.deepEqual(shapes, [[40, 26], [20, 26], [20, 26], [26, 40]]);
  assert.equal(model.decoder.attentionScale, 20 ** -0.5);
});

Deno.test("case: sliding windows follow the config layer by layer", () => {
  const alternating = ["sliding_attention", "full_attention", "sliding_attention"];
  const cases = [
    [{ model_type: "llama" }, [null, null, null]],
    [{ model_type: "mistral" }, [5, 5, 5]],
    [{ model_type: "mistral", sliding_window: null }, [null, null, null]],
    [{ model_type: "mistral", layer_types: alternating }, [5, null, 5]],
    [{ model_type: "phi3" }, [5, 5, 5]],
    [{ model_type: "qwen2", max_window_layers: 1 }, [null, null, null]],
    [{ model_type: "qwen2", max_window_layers: 1, use_sliding_window: true }, [null, 5, 5]],
    [{ model_type: "qwen3", max_window_layers: 1, use_sliding_window: true, layer_types: alternating }, [5, null, 5]],
  ] as const;
  for (const [keys, windows] of cases) {
    const { decoder } = describeConfig({ num_hidden_layers: 3, sliding_window: 5, ...keys });
    assert.deepEqual(decoder.windows, windows, JSON.stringify(keys));
  }
});

Deno.test("Phi-3's official auto_map, and one that only names a tokenizer, are accepted", () => {
  const official = {
    AutoConfig: "configuration_phi3.Phi3Config",
    AutoModelForCausalLM: "microsoft/Phi-3-mini-4k-instruct--modeling_phi3.Phi3ForCausalLM",
  };
  assert.equal(describeConfig({ model_type: "phi3", auto_map: official }).decoder.family, "phi3");
  assert.equal(
    describeConfig({ model_type: "llama", auto_map: { AutoTokenizer: ["a.B", null] } }).decoder.family,
    "llama",
  );
});
