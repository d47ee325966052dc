import assert from "node:assert/strict";
import { join } from "node:path";
import { readSafetensors } from "../../formats/safetensors.ts";
import { describeConfig } from "../../models/families/registry.ts";
import { readRope, ropeTables } from "../../models/rope.ts";
import { MODEL_FIXTURES, recordedArrays, recordedLogits, TINY_MODELS } from "../support/tiny_models.ts";
import { assertClose } from "./support.ts";
import long from "../fixtures/models/long_contexts.json" with { type: "json" };

for (const name of TINY_MODELS.filter((name) => !name.startsWith("gpt2"))) {
  Deno.test(`case: the RoPE spelling of ${name} gives transformers' tables`, async () => {
    const config = JSON.parse(await Deno.readTextFile(join(MODEL_FIXTURES, name, "config.json")));
    const recorded = await recordedArrays(name);
    for (const [i, { tokens }] of (await recordedLogits(name)).entries()) {
      const tables = ropeTables(describeConfig(config).decoder.rope!, [...tokens.keys()], tokens.length);
      for (const [key, table] of Object.entries(tables)) {
        assert.deepEqual(table.shape, recorded[`${key}.${i}`].shape);
        assertClose(table.data, recorded[`${key}.${i}`].data, 1e-6, key);
      }
    }
  });
}

for (const [name, config] of Object.entries(long.configs)) {
  Deno.test(`${name} at full size rounds as transformers does, up to position 131,071`, async () => {
    const recorded = await readSafetensors(join(MODEL_FIXTURES, "long_contexts.safetensors"));
    const tables = ropeTables(describeConfig(config).decoder.rope!, long.positions, 131072);
    for (const [key, table] of Object.entries(tables)) {
      // torch's pow is now and then one bit off. Frequencies computed in f64 would be off by more than 1e-3 here.
      assertClose(table.data, recorded[`${key}.${name}`].data as Float32Array, 1e-5, key);
    }
  });
}

Deno.test("case: an unknown RoPE type is refused by name, in every spelling", () => {
  for (const key of ["rope_scaling", "rope_parameters"]) {
    for (const type of ["type", "rope_type"]) {
      assert.throws(() => readRope({ [key]: { [type]: "mrope" } }, 16, 64), /RoPE type "mrope" is not supported/);
    }
  }
});

Deno.test("RoPE settings that cannot be honoured are refused", () => {
  const refusals = [
    [{ rope_scaling: { type: "linear" } }, /rope_scaling.factor is missing/],
    [{ rope_scaling: { type: "linear", factor: 1e-60 } }, /not finite/],
    [{ rope_theta: 0 }, /rope_theta cannot be 0/],
    [{ rope_scaling: { type: "su", short_factor: [1], long_factor: [1] } }, /short_factor cannot be \[1\]/],
    [{ rope_parameters: { full_attention: { rope_theta: 5 } } }, /differs between layers/],
    [{ partial_rotary_factor: 0.5 }, /applies RoPE to every channel/],
  ] as const;
  for (const [config, message] of refusals) assert.throws(() => readRope(config, 16, 64), message);
  assert.throws(() => readRope({}, 13, 64), /cannot rotate 13/);
});

Deno.test("a stated attention_factor replaces the derived amplitude", () => {
  const lists = { short_factor: [1, 1], long_factor: [2, 2] };
  for (const type of ["yarn", "longrope"]) {
    assert.equal(
      readRope({ rope_scaling: { type, factor: 4, attention_factor: 1.5, ...lists } }, 4, 64).amplitude,
      1.5,
    );
  }
});
