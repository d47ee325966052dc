import assert from "node:assert/strict";
import { canonicalJson } from "../../formats/json.ts";
import { listForm, objectForm, wordForm } from "../../formats/stored_form.ts";
import { describeConfig } from "../../models/families/registry.ts";
import { lossesKey } from "../../stages/keys.ts";
import { STORED_DECODER } from "../../stages/stored_decoder.ts";
import { projectFile } from "../support/cli.ts";

Deno.test("the losses' key names any list of types but the released one, and has version 2 under a logit cap", () => {
  const recipe = { rounding: { isGuided: false }, int8: { gradients: false } };
  const keyOf = (decoder, types) => {
    const { version, options } = lossesKey(
      { recipe, model: { decoder }, modelHash: "m" },
      { hash: "c" },
      {},
      types,
    );
    return { version, options: JSON.parse(canonicalJson(options)) };
  };
  const types = ["Q2_K", "Q3_K", "IQ4_XS", "IQ4_NL", "Q4_K", "Q5_K", "Q6_K", "Q8_0", "IQ4_NL", "Q5_0", "Q5_1", "Q8_0"];
  assert.deepEqual(keyOf({}, types), { version: 1, options: { losses: true } });
  assert.deepEqual(keyOf({ logitCap: 30 }, types), { version: 2, options: { losses: true } });
  assert.deepEqual(keyOf({}, [...types, "IQ2_S"]).options.types, [...new Set([...types, "IQ2_S"])].sort());
  assert.deepEqual(keyOf({}, ["Q8_0"]).options.types, ["Q8_0"]);
});

Deno.test("a stored form translates names and words both ways, and refuses a field that it does not know", () => {
  const part = objectForm({ sharesKv: "lends", kind: ["kind", wordForm({ linearAttention: "delta" })] });
  const form = objectForm({ parts: ["sites", listForm(part)], rope: ["turn", part], cap: "cap" });
  const value = { parts: [{ sharesKv: true, kind: "linearAttention" }], rope: null };
  const stored = { sites: [{ lends: true, kind: "delta" }], turn: null };
  assert.deepEqual(form.store({ ...value, cap: undefined }), stored);
  assert.deepEqual(form.load(stored), value);
  assert.throws(() => form.store({ parts: [{ window: 4 }] }), /"window" has no stored name/);
});

Deno.test("a decoder with any kind of block comes back from its stored form as it was", () => {
  const folder = projectFile("tests/fixtures/seeded");
  const configs = [...Deno.readDirSync(folder)].filter(({ name }) => name.endsWith(".json"));
  assert(configs.length > 10);
  for (const { name } of configs) {
    const { config } = JSON.parse(Deno.readTextFileSync(`${folder}/${name}`));
    const { decoder } = describeConfig(config);
    const stored = JSON.parse(canonicalJson(STORED_DECODER.store(decoder)));
    assert.equal(canonicalJson(STORED_DECODER.load(stored)), canonicalJson(decoder), name);
  }
});
