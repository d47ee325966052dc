import assert from "node:assert/strict";
import { roundTo } from "../../../formats/floats.ts";
import { storableGain } from "../../../stages/fold/stored_gains.ts";
import { assertNear } from "../../support/numbers.ts";
import { variantModel } from "../../support/seeded_models.ts";
import { scoredLogits, withNetwork } from "../../tasks/export/support.ts";

const vector = (...values) => ({ data: Float32Array.from(values), shape: [values.length] });

Deno.test("a balanced gain is stored exactly, its scale gives it, and no scale is zero", () => {
  // With an offset of 1, the second gain would be stored as −1, which is a gain of 0.
  const original = vector(1.3, 0.5, -0.7, 0, 900);
  const ideal = vector(0.077, 0.001, 0.003, 2, 1000);
  for (const offset of [0, 1]) {
    const { gain, scale } = storableGain(original, ideal, offset);
    const stored = gain.data.map((value) => value - offset);
    assert.deepEqual(roundTo("BF16", stored), stored);
    assert.deepEqual(roundTo("F16", stored), stored);
    for (const [i, factor] of scale.data.entries()) {
      assert(factor > 0);
      assert(Math.abs(original.data[i] * factor - gain.data[i]) <= 1e-6 * Math.abs(gain.data[i]));
    }
    assert(Math.abs(scale.data[0] / ideal.data[0] - 1) < 0.02);
  }
});

Deno.test("from version 7 on, Mamba-2's balanced gain is a 16-bit number too, and the next layer makes up for it", async () => {
  const options = { model: await variantModel("nemotron_h-dense"), preset: "fp8", bits: "w16" };
  const roundingErrorIn = (optionsVersion) =>
    withNetwork({ ...options, optionsVersion }, async ({ model }) => {
      const { data: gain } = await model.read("blocks.0.mamba.gain");
      return Math.max(...roundTo("BF16", gain).map((rounded, i) => Math.abs(rounded / gain[i] - 1)));
    });
  assert(await roundingErrorIn(6) > 1e-3);
  assert(await roundingErrorIn(7) < 1e-6);
  assertNear((await scoredLogits(options)).data, (await scoredLogits({ ...options, balance: "off" })).data, 1e-4);
});
