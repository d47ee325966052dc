import assert from "node:assert/strict";
import { range, rowsOf, sumOf } from "../../../base/array.ts";
import { decodeGgml, encodeGgml, GGML } from "../../../formats/ggml.ts";
import { roundTo } from "../../../formats/floats.ts";
import { compute } from "../../../kernels/transfer.ts";
import { FLOAT_GRIDS, FloatGrid, roundActivations } from "../../../models/grids/floats.ts";
import { ggmlGrid } from "../../../models/grids/ggml.ts";
import { unpackWeight } from "../../../models/grids/registry.ts";
import { testOnBackends } from "../../support/backends.ts";
import { assertNear } from "../../support/numbers.ts";
import { hardWeight, ORDINARY, recordedGrids } from "./support.ts";

async function rounded(backend, grid, weight, options) {
  using tensor = backend.upload(weight);
  const quantized = await grid.round(backend, tensor, await grid.fit(backend, tensor, options));
  using values = await grid.values(backend, unpackWeight(grid.pack(quantized)));
  return { ...quantized, values: await backend.download(values) };
}

function errorOf(actual, { data }, counts = () => 1) {
  return sumOf(range(data.length), (i) => counts(i % 512) * (actual.data[i] - data[i]) ** 2);
}

Deno.test("blocks of every type decode as in gguf", async () => {
  const recorded = await recordedGrids();
  for (const type of Object.keys(GGML)) {
    assertNear(decodeGgml(type, recorded[`${type}.blocks`]).data, recorded[`${type}.values`].data, 0, type);
  }
});

testOnBackends(
  "case: each grid beats its format's own rounding, stays finite on zeros and extreme scales, and stores exactly",
  async (backend) => {
    const [hard, ordinary] = [hardWeight(), rowsOf(hardWeight(), 0, ORDINARY)];
    const recorded = await recordedGrids();
    for (const name of Object.keys({ ...GGML, ...FLOAT_GRIDS })) {
      const grid = name in GGML ? ggmlGrid(name) : new FloatGrid(name);
      const { codes, scales, values } = await rounded(backend, grid, hard);
      assert(values.data.every(Number.isFinite), name);
      assert(rowsOf(values, ORDINARY, ORDINARY + 3).data.every((x) => Math.abs(x) < 1e-6), name);
      if (name in GGML) assertNear(decodeGgml(name, encodeGgml(name, codes, scales)).data, values.data, 0, name);
      else if (name !== "fp8") assertNear(roundTo("BF16", values.data), values.data, 0, name);
      // NVFP4's one global scale cannot serve rows of all sizes.
      const usual = name === "nvfp4" ? (await rounded(backend, grid, ordinary)).values : values;
      const theirs = recorded[`${name}.error`]?.data[0] ??
        errorOf(
          (await compute(backend, (graph, put) => ({ x: roundActivations(graph, put(ordinary), name) }))).x,
          ordinary,
        );
      assert(errorOf(usual, ordinary) < theirs, `${name}: ${errorOf(usual, ordinary)} against ${theirs}`);
    }
  },
);

testOnBackends("the search for scales spares the columns that count", async (backend) => {
  const [weight, counts] = [rowsOf(hardWeight(), 0, ORDINARY), (column) => column % 16 === 0 ? 15 : 0.07];
  for (const grid of [ggmlGrid("Q4_K"), ggmlGrid("IQ4_NL"), new FloatGrid("nvfp4")]) {
    const [plain, weighted] = [
      await rounded(backend, grid, weight),
      await rounded(backend, grid, weight, { importance: range(512).map(counts) }),
    ];
    assert(errorOf(weighted.values, weight, counts) < 0.6 * errorOf(plain.values, weight, counts), grid.name);
  }
});

testOnBackends(
  "activations round as in compressed-tensors, also where scales underflow or saturate",
  async (backend) => {
    const recorded = await recordedGrids();
    for (const name of Object.keys(FLOAT_GRIDS)) {
      const { found } = await compute(backend, (graph, put) => (
        { found: roundActivations(graph, put(recorded.activations), name, graph.node(2)) }
      ));
      recorded[`${name}.activations`].data.forEach((x, i) =>
        assert(Math.abs(found.data[i] - x) <= 1e-6 * Math.abs(x), `${name}, element ${i}: ${found.data[i]}, not ${x}`)
      );
    }
  },
);
