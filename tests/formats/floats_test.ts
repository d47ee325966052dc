import assert from "node:assert/strict";
import * as fc from "fast-check";
import { firstNonFinite } from "../../base/array.ts";
import { halvesAreFinite, narrow, roundTo, widen } from "../../formats/floats.ts";
import { SafetensorsFile } from "../../formats/safetensors.ts";
import { recorded } from "./arrays.ts";

for (const dtype of ["F16", "BF16"] as const) {
  Deno.test(`${dtype} rounds as PyTorch does, ties and edges included`, async () => {
    using file = await SafetensorsFile.open(recorded("torch.safetensors"));
    const values = async (name: string) => (await file.readF32(name)).data;
    const expected = [...await values(`${dtype.toLowerCase()}_widened`)];
    assert.deepEqual([...roundTo(dtype, await values("f32"))], expected);
    assert.deepEqual([...await values(dtype.toLowerCase())], expected);
  });

  Deno.test(`every ${dtype} survives widening and narrowing`, () => {
    const halves = new Uint16Array(2 ** 16).map((_, bits) => bits);
    const wide = widen(dtype, halves);
    const back = narrow(dtype, wide);
    const again = widen(dtype, back);
    assert.ok(halves.every((bits, i) => Number.isNaN(wide[i]) ? Number.isNaN(again[i]) : back[i] === bits));
  });

  Deno.test(`a NaN with only low bits set stays NaN in ${dtype}`, () => {
    assert.deepEqual([...roundTo(dtype, new Float32Array(Uint32Array.of(0x7f800001, 0xffffffff).buffer))], [NaN, NaN]);
  });
}

Deno.test("firstNonFinite finds the first NaN or infinity, and no huge finite value", () => {
  const value = fc.oneof(
    { arbitrary: fc.float({ noNaN: true, noDefaultInfinity: true }), weight: 10 },
    { arbitrary: fc.constant(3.4e38), weight: 20 },
    { arbitrary: fc.constantFrom(NaN, Infinity, -Infinity), weight: 1 },
  );
  const property = fc.property(fc.array(value, { maxLength: 60, size: "max" }), (values) => {
    const view = Float32Array.from([NaN, ...values]).subarray(1);
    assert.equal(firstNonFinite(view), values.findIndex((x) => !Number.isFinite(x)));
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});

Deno.test("a NaN or an infinity is found at any place among 16-bit floats, and the largest finite one passes", () => {
  for (const [dtype, infinity] of [["F16", 0x7c00], ["BF16", 0x7f80]] as const) {
    for (const [length, place] of [[1, 0], [33, 32], [20_001, 8191], [20_001, 8192], [20_001, 20_000]]) {
      const halves = new Uint16Array(length).fill(0x8000 | (infinity - 1));
      assert.ok(halvesAreFinite(dtype, halves));
      halves[place] = infinity + place % 2;
      assert.ok(!halvesAreFinite(dtype, halves));
      assert.ok(halvesAreFinite(dtype, halves.subarray(0, place)));
    }
  }
});
