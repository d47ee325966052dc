/** The manual's tables of families say exactly what loads, and what can be exported. */
import assert from "node:assert/strict";
import { MULTIMODAL_TYPES } from "../../models/families/nested.ts";
import { FAMILIES } from "../../models/families/registry.ts";
import { Trials } from "../../tasks/export/trials.ts";
import { SEEDED_MODELS, seededModel } from "../support/seeded_models.ts";
import { QUICK, wideModel } from "../tasks/export/support.ts";
import { read } from "./support.ts";

const TYPES = FAMILIES.map(({ type }) => type).sort();

/** The cells of each row of the table that has this `heading` as its first cell. */
function rowsOf(page, heading) {
  const cellsOf = (line) => line.split("|").slice(1, -1).map((cell) => cell.trim());
  const tables = read(page).match(/^(\|.*\n)+/gm).map((table) => table.trim().split("\n").map(cellsOf));
  return tables.find(([header]) => header[0] === heading).slice(2);
}

const typesIn = (cell) => Array.from(cell.matchAll(/`(\w+)`/g), ([, type]) => type);
const typesInColumn = (rows, column) => rows.flatMap((row) => typesIn(row[column])).sort();

Deno.test("the README lists exactly the types that load", () => {
  assert.deepEqual(typesInColumn(rowsOf("README.md", "Models"), 1), [...TYPES, ...MULTIMODAL_TYPES.keys()].sort());
});

Deno.test("the page on models lists exactly the families, and the language models of each multimodal type", () => {
  assert.deepEqual(typesInColumn(rowsOf("docs/models.md", "`model_type`"), 0), TYPES);
  const listed = rowsOf("docs/models.md", "Multimodal `model_type`").map((
    [type, text],
  ) => [...typesIn(type), typesIn(text)]);
  const supported = Array.from(MULTIMODAL_TYPES, ([type, { textClasses }]) => [type, [...textClasses.keys()]]);
  assert.deepEqual(new Map(listed), new Map(supported));
});

Deno.test("the page on exports says of each family which formats take it", async () => {
  assert.deepEqual(FAMILIES.filter(({ gguf, mlx }) => !gguf || !mlx), []);
  const rows = rowsOf("docs/export.md", "`model_type`");
  assert.deepEqual(typesInColumn(rows, 0), TYPES);
  for (const [types, ...cells] of rows) {
    for (const type of typesIn(types)) {
      const model =
        await (SEEDED_MODELS.includes(type) ? seededModel(type) : wideModel(type === "llama" ? "llama3" : type));
      using trials = await Trials.forOptions({ model });
      for (const [column, format] of ["compressed-tensors", "onnx"].entries()) {
        const refusal = await trials.refusalOf("export", {
          ...QUICK,
          model,
          format,
          rotation: "none",
          bits: "w4",
          groupSize: 32,
        });
        assert.equal(cells[column].startsWith("Yes"), !refusal, `${type} as ${format}: ${refusal?.message}`);
      }
    }
  }
});
