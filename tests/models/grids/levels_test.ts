import assert from "node:assert/strict";
import { range, rowsOf, sumOf } from "../../../base/array.ts";
import { roundTo } from "../../../formats/floats.ts";
import { compute } from "../../../kernels/transfer.ts";
import { roundActivations } from "../../../models/grids/activations.ts";
import { GGML_TYPES, ggmlGrid, ggmlType } from "../../../models/grids/ggml.ts";
import { unpackWeight } from "../../../models/grids/registry.ts";
import { SERVED_FORMATS, servedFormat } from "../../../models/grids/served.ts";
import { testOnBackends } from "../../support/backends.ts";
import { assertNear } from "../../support/numbers.ts";
import { hardWeight, ORDINARY, recordedGrids } from "./support.ts";

const FLOAT_FORMATS = SERVED_FORMATS.filter(({ activations }) => activations);

/**
 * The names that the fixture has a `part` for. Types and formats are in it once tests/oracle/export_grids.py has run.
 */
const recordedNames = (recorded, part) =>
  Object.keys(recorded).filter((key) => key.endsWith(`.${part}`)).map((key) => key.split(".")[0]);

async function rounded(backend, grid, weight, options) {
  using tensor = backend.upload(weight);
  const quantized = await grid.round(backend, tensor, await grid.fit(backend, tensor, options));
  using values = await grid.values(backend, unpackWeight(grid.pack(quantized)));
  return { ...quantized, values: await backend.download(values) };
}

function errorOf(actual, { data }, counts = () => 1) {
  return sumOf(range(data.length), (i) => counts(i % 512) * (actual.data[i] - data[i]) ** 2);
}

Deno.test("blocks of every recorded type decode as in gguf", async () => {
  const recorded = await recordedGrids();
  const names = recordedNames(recorded, "blocks");
  assert(names.length >= 10);
  for (const name of names) {
    assertNear(ggmlType(name).codec.decode(recorded[`${name}.blocks`]).data, recorded[`${name}.values`].data, 0, name);
  }
});

testOnBackends(
  "case: each grid beats its format's own rounding, stays finite on zeros and extreme scales, and stores exactly",
  async (backend) => {
    const [hard, ordinary] = [hardWeight(), rowsOf(hardWeight(), 0, ORDINARY)];
    const recorded = await recordedGrids();
    const zeros = { data: new Float32Array(ordinary.data.length) };
    for (const { name, codec, activations } of [...GGML_TYPES, ...FLOAT_FORMATS]) {
      const grid = codec ? ggmlGrid(name) : servedFormat(name).grid;
      const { codes, scales, values } = await rounded(backend, grid, hard);
      assert(values.data.every(Number.isFinite), name);
      assert(rowsOf(values, ORDINARY, ORDINARY + 3).data.every((x) => Math.abs(x) < 1e-6), name);
      if (codec) assertNear(codec.decode(codec.encode(codes, scales)).data, values.data, 0, name);
      else if (grid.bits === 4) assertNear(roundTo("BF16", values.data), values.data, 0, name);
      // NVFP4's one global scale cannot serve rows of all sizes.
      const usual = scales.global ? (await rounded(backend, grid, ordinary)).values : values;
      // Without a recorded error, a type must at least match even levels over ±3 standard deviations.
      let theirs = recorded[`${name}.error`]?.data[0] ?? 3 * 4 ** -grid.bits * errorOf(zeros, ordinary);
      if (activations) {
        const { x } = await compute(backend, (graph, put) => ({ x: activations.round(graph, put(ordinary)) }));
        theirs = errorOf(x, ordinary);
      }
      assert(errorOf(usual, ordinary) < theirs, `${name}: ${errorOf(usual, ordinary)} against ${theirs}`);
    }
  },
);

testOnBackends(
  "vLLM's integers lose no more than under scales from each group's peak, and have positive scales that bf16 holds",
  async (backend) => {
    const ordinary = rowsOf(hardWeight(), 0, ORDINARY);
    for (const { grid } of [servedFormat("w4a16"), servedFormat("w8a8")]) {
      const { values, ...weight } = await rounded(backend, grid, hardWeight());
      const { codes, scales, groupSize } = grid.uniform.integersOf(weight);
      assert(scales.data.every((scale) => scale > 0));
      assertNear(roundTo("BF16", scales.data), scales.data, 0, grid.name);
      const rows = values.shape[0];
      const decoded = values.data.map((_, i) => {
        const [row, column] = [Math.floor(i / 512), i % 512];
        return codes.data[column * rows + row] * scales.data[Math.floor(column / groupSize) * rows + row];
      });
      assertNear(decoded, values.data, 0, grid.name);
      const { byPeaks } = await compute(backend, (graph, put) => ({
        byPeaks: graph.quantize(graph.reshape(put(ordinary), [-1, groupSize]), {
          bits: grid.bits,
          clip: 1,
          symmetric: true,
        }),
      }));
      assert(errorOf(values, ordinary) < 1.02 * errorOf(byPeaks, ordinary), grid.name);
    }
  },
);

testOnBackends("the wide search loses less than the narrow one, and stores extreme rows exactly", async (backend) => {
  const [hard, ordinary] = [hardWeight(), rowsOf(hardWeight(), 0, ORDINARY)];
  for (const name of ["IQ4_XS", "Q4_K", "Q5_K", "Q5_1", "Q6_K"]) {
    const { codec, grid } = ggmlType(name);
    const narrow = await rounded(backend, grid(undefined, "narrow"), hard);
    const { codes, scales, values } = await rounded(backend, grid(undefined, "wide"), hard);
    assertNear(codec.decode(codec.encode(codes, scales)).data, values.data, 0, name);
    assert(errorOf(values, ordinary) < errorOf(narrow.values, ordinary), name);
    for (const row of range(hard.shape[0])) {
      const errorIn = (found) => errorOf(rowsOf(found, row, row + 1), rowsOf(hard, row, row + 1));
      assert(errorIn(values) <= 1.2 * errorIn(narrow.values) + 1e-12, `${name}, row ${row}`);
    }
  }
});

testOnBackends("the centred and the fine search lose less again, and store extreme rows exactly", async (backend) => {
  const [hard, ordinary] = [hardWeight(), rowsOf(hardWeight(), 0, ORDINARY)];
  const options = { importance: range(512).map((column) => column < 64 ? 3 : 0.7) };
  const counts = (column) => options.importance[column];
  for (const name of ["Q4_K", "Q5_K", "Q6_K"]) {
    const { codec, grid } = ggmlType(name);
    const wide = await rounded(backend, grid(undefined, "wide"), hard, options);
    for (const search of ["centred", "fine"]) {
      const label = `${name}, ${search}`;
      const { codes, scales, values } = await rounded(backend, grid(undefined, search), hard, options);
      assertNear(codec.decode(codec.encode(codes, scales)).data, values.data, 0, label);
      assert(errorOf(values, ordinary, counts) < errorOf(wide.values, ordinary, counts), label);
      for (const row of range(hard.shape[0])) {
        const errorIn = (found) => errorOf(rowsOf(found, row, row + 1), rowsOf(hard, row, row + 1), counts);
        assert(errorIn(values) <= 1.2 * errorIn(wide.values) + 1e-12, `${label}, row ${row}`);
      }
    }
  }
});

testOnBackends("a block of Q5_K with a negative outlier is mirrored", async (backend) => {
  // The outlier would make the steps of all other groups' offsets coarse, unless the offsets count from the top.
  const weight = rowsOf(hardWeight(), 0, ORDINARY);
  for (const row of range(ORDINARY)) weight.data[512 * row] = -3 * Math.max(...rowsOf(weight, row, row + 1).data);
  const { scales } = await rounded(backend, ggmlType("Q5_K").grid(undefined, "centred"), weight);
  for (const factors of [scales.blockScales, scales.blockOffsets]) {
    assert(rowsOf(factors, 0, 1).data.filter((factor) => factor < 0).length > 0.75 * ORDINARY);
  }
});

testOnBackends("the search for scales spares the columns that count", async (backend) => {
  const [weight, counts] = [rowsOf(hardWeight(), 0, ORDINARY), (column) => column % 16 === 0 ? 15 : 0.07];
  for (const grid of [ggmlGrid("Q4_K"), ggmlGrid("IQ4_NL"), servedFormat("nvfp4").grid, servedFormat("w4a4").grid]) {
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
    const names = recordedNames(recorded, "activations");
    assert(names.length >= 3);
    for (const name of names) {
      const { found } = await compute(backend, (graph, put) => (
        { found: roundActivations(graph, put(recorded.activations), name, graph.node(2)) }
      ));
      recorded[`${name}.activations`].data.forEach((x, i) =>
        assert(Math.abs(found.data[i] - x) <= 1e-6 * Math.abs(x), `${name}, element ${i}: ${found.data[i]}, not ${x}`)
      );
    }
  },
);
