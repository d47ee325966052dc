import assert from "node:assert/strict";
import { range, rowsOf, sumOf } from "../../../base/array.ts";
import { roundTo } from "../../../formats/floats.ts";
import { MLX_TYPES } from "../../../models/grids/mlx/types.ts";
import { unpackWeight } from "../../../models/grids/registry.ts";
import { testOnBackends } from "../../support/backends.ts";
import { assertNear } from "../../support/numbers.ts";
import { hardWeight, ORDINARY } from "./support.ts";

/** The squared error of levels that span each group from its least weight to its greatest, as MLX's own do. */
function errorOfSpanningLevels({ data }, { bits, blockSize }) {
  return sumOf(range(data.length / blockSize), (index) => {
    const group = [...data.subarray(index * blockSize, (index + 1) * blockSize)];
    const least = Math.min(...group);
    const step = (Math.max(...group) - least) / (2 ** bits - 1) || 1;
    return sumOf(group, (x) => (least + step * Math.round((x - least) / step) - x) ** 2);
  });
}

testOnBackends(
  "MLX's types beat spanning levels, have scales that f16 and bf16 hold, and store exactly",
  async (backend) => {
    const hard = hardWeight();
    // The last ordinary row has groups without zero in their range, which the search does not aim at.
    const ordinary = rowsOf(hard, 0, ORDINARY - 1);
    using weight = backend.upload(hard);
    for (const type of MLX_TYPES) {
      const grid = type.grid();
      const quantized = await grid.round(backend, weight, await grid.fit(backend, weight));
      using tensor = await grid.values(backend, unpackWeight(grid.pack(quantized)));
      const { data: values } = await backend.download(tensor);
      assert(values.every(Number.isFinite), type.name);
      for (const { data } of Object.values(quantized.scales)) {
        for (const dtype of ["F16", "BF16"]) assertNear(roundTo(dtype, data), data, 0, type.name);
      }
      assertNear(type.codec.decode(type.codec.encode(quantized.codes, quantized.scales)).data, values, 0, type.name);
      const error = sumOf(range(ordinary.data.length), (i) => (values[i] - ordinary.data[i]) ** 2);
      const share = error / errorOfSpanningLevels(ordinary, type);
      assert(share < (type.bits < 8 ? 0.95 : 1.05), `${type.name}: ${share}`);
    }
  },
);
