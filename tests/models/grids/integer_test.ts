import assert from "node:assert/strict";
import { range, spans } from "../../../base/array.ts";
import { sliceOutputs } from "../../../models/grids/grid.ts";
import { roundTo } from "../../../formats/floats.ts";
import { asHalf, IntegerGrid } from "../../../models/grids/integer.ts";
import { unpackWeight } from "../../../models/grids/registry.ts";
import { testOnBackends } from "../../support/backends.ts";
import { entry } from "../../support/matrices.ts";
import { gaussian } from "../../support/numbers.ts";

const [OUTPUTS, INPUTS] = [6, 50];
const weight = gaussian("weight", OUTPUTS, INPUTS);
weight.data.fill(0, 0, INPUTS); // A dead row, and one of a single sign.
weight.data.subarray(INPUTS, 2 * INPUTS).forEach((value, i, row) => row[i] = Math.abs(value));

function nearest(value, scale, zero, bits) {
  return Math.min(2 ** (bits - 1) - 1, Math.max(-(2 ** (bits - 1)), Math.round(value / scale) + zero)) + 0;
}

function lossOf(values, scale, zero, bits) {
  return values.reduce((sum, x) => sum + Math.abs((nearest(x, scale, zero, bits) - zero) * scale - x) ** 2.4, 0);
}

/** The least loss over the shrink factors 1, 0.96, … 0.24, with scales that f16 holds. */
function leastLoss(values, { bits, symmetric }) {
  const [low, high, half] = [Math.min(0, ...values), Math.max(0, ...values), 2 ** (bits - 1)];
  if (low === high) return 0;
  const full = symmetric ? Math.max(-low, high) / (half - 1) : (high - low) / (2 * half - 1);
  const zero = symmetric ? 0 : Math.round(-low / full) - half;
  return Math.min(...range(20).map((i) => lossOf(values, Math.f16round((1 - 0.04 * i) * full), zero, bits)));
}

testOnBackends("each row or group, also a ragged one, gets its best scale and its nearest codes", async (backend) => {
  using tensor = backend.upload(weight);
  for (const [bits, groupSize] of [[2, null], [3, 16], [4, null], [4, 25], [4, 49], [5, 4096]]) {
    for (const symmetric of [true, false]) {
      const grid = new IntegerGrid({ bits, groupSize, symmetric });
      const fitted = await grid.fit(backend, tensor);
      const quantized = await grid.round(backend, tensor, fitted);
      using values = await grid.values(backend, unpackWeight(grid.pack(quantized)));
      const restored = await backend.download(values);
      const groups = spans(INPUTS, groupSize ?? INPUTS);
      assert.deepEqual(fitted.scales.shape, [groups.length, OUTPUTS]);
      for (const output of range(OUTPUTS)) {
        groups.forEach(([start, end], group) => {
          const part = weight.data.subarray(output * INPUTS + start, output * INPUTS + end);
          const [scale, zero] = [entry(fitted.scales, group, output), entry(fitted.zeros, group, output)];
          assert(scale > 0 && scale === Math.f16round(scale) && (!symmetric || zero === 0));
          assert(lossOf(part, scale, zero, bits) <= 1.03 * leastLoss(part, { bits, symmetric }) + 1e-7);
          part.forEach((value, i) => {
            const code = entry(quantized.codes, start + i, output);
            assert.equal(code, nearest(value, scale, zero, bits));
            assert.equal(entry(restored, output, start + i) + 0, Math.fround((code - zero) * scale) + 0);
          });
        });
      }
    }
  }
});

testOnBackends("layers that are quantized as one come apart as if each had been alone", async (backend) => {
  const grid = new IntegerGrid({ bits: 4, groupSize: 16, symmetric: false });
  const quantize = async (array) => {
    using tensor = backend.upload(array);
    return await grid.round(backend, tensor, await grid.fit(backend, tensor));
  };
  const middle = { data: weight.data.slice(2 * INPUTS, 5 * INPUTS), shape: [3, INPUTS] };
  assert.deepEqual(sliceOutputs(await quantize(weight), 2, 5), await quantize(middle));
});

Deno.test("a scale never becomes 0 or infinity in f16", () => {
  assert.deepEqual([1e-12, 0.1, 1e9].map(asHalf), [2 ** -24, 0.0999755859375, 65504]);
});

Deno.test("scales for bf16 are exact in both 16-bit types, however small or large", () => {
  const grid = new IntegerGrid({ bits: 4, groupSize: null, symmetric: true, scales: "bf16" });
  const given = Float32Array.from({ length: 400 }, (_, i) => (-1.17) ** (i - 200));
  const { data } = grid.storable({ data: given, shape: [400] });
  for (const type of ["F16", "BF16"]) assert.deepEqual(roundTo(type, data), data);
  given.forEach((scale, i) => {
    const inRange = Math.abs(scale) > 2 ** -14 && Math.abs(scale) < 65280;
    assert(inRange ? Math.abs(data[i] / scale - 1) <= 2 ** -8 : data[i] / scale > 0);
  });
});
