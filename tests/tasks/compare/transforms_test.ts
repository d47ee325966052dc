/** `compare` runs the Hadamard transforms of a compressed-tensors checkpoint, or says which one it cannot run. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { range } from "../../../base/array.ts";
import { readSafetensors, writeSafetensors } from "../../../formats/safetensors.ts";
import { editJson } from "../../models/support.ts";
import { seededModel } from "../../support/seeded_models.ts";
import { exported, wideModel } from "../export/support.ts";
import { assertScoresOfEval, compared, NEAREST } from "./support.ts";

const SIZES = { dtype: "float32", num_hidden_layers: 1, intermediate_size: 128 };
const llama = await wideModel("llama3", SIZES);
const R4 = { rotation: "quarot", online: "r4", bits: "w4", scales: "bf16" };

const EXPORTS = {
  "w4a4": [llama, { preset: "w4a4" }],
  "w4a8 of a mixture whose blocks differ": [await seededModel("gemma4-experts"), { preset: "w4a8" }],
  "R4 of a stored matrix": [await wideModel("llama3", { ...SIZES, intermediate_size: 96 }), R4],
};

for (const [name, [model, options]] of Object.entries(EXPORTS)) {
  Deno.test(`an export with ${name} gets eval's scores`, async () => {
    const { out, result } = await exported("compressed-tensors", { model, ...options, ...NEAREST });
    const [file] = (await compared(model, [out])).files;
    // A difference in the last bit can take an activation to another level.
    assertScoresOfEval(file, result, 0.02);
    assert.match(file.notes[0], /Hadamard transforms are applied/);
  });
}

/** A copy of the Llama that has these groups of transforms, after `edit` has changed its tensors. */
async function withTransforms(groups, edit = (_tensors) => {}) {
  const folder = await wideModel("llama3", SIZES);
  const tensors = await readSafetensors(join(folder, "model.safetensors"));
  edit(tensors);
  await writeSafetensors(join(folder, "model.safetensors"), tensors);
  const quantization_config = { quant_method: "compressed-tensors", transform_config: { config_groups: groups } };
  await editJson(join(folder, "config.json"), { quantization_config });
  return folder;
}

/** Two Hadamard matrices of order 4. The second is not symmetric, and so differs from its inverse. */
const SYLVESTER = [[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]];
const SIGNED = SYLVESTER.map((row, i) => row.map((entry) => i === 1 ? -entry : entry));

/** Multiplies each run of four numbers that lie `stride` apart by a matrix, as a row, and halves the result. */
function mixed(data, matrix, stride) {
  return data.map((_, i) => {
    const column = Math.floor(i / stride) % 4;
    return range(4).reduce((sum, row) => sum + data[i + (row - column) * stride] * matrix[row][column] / 2, 0);
  });
}

for (const [type, matrix] of [["hadamard", SYLVESTER], ["random-hadamard", SIGNED]]) {
  Deno.test(`QuIP's transforms of the type ${type} cancel those in the weights`, async () => {
    const group = (use) => ({ type, head_dim: 4, apply: [{ targets: "Linear", ignore: "lm_head", ...use }] });
    const groups = { v: group({ location: "input" }), u: group({ location: "output", inverse: true }) };
    const folder = await withTransforms(groups, (tensors) => {
      for (const [name, weight] of Object.entries(tensors)) {
        if (name.endsWith("_proj.weight")) weight.data = mixed(mixed(weight.data, matrix, 1), matrix, weight.shape[1]);
      }
      for (const name of ["v_input", "u_output"]) {
        tensors[`model.layers.0.mlp.up_proj.${name}.weight`] = {
          data: Float32Array.from(matrix.flat()),
          shape: [4, 4],
        };
      }
    });
    assert((await compared(llama, [folder])).files[0].kl < 1e-6);
  });
}

Deno.test("any other transform is refused by its name", async () => {
  const use = { targets: ["re:.*down_proj$"], location: "input" };
  const cases = [
    [{ apply: [{ ...use, location: "k_cache" }] }, /"k_cache"\), and only a linear layer's input or output/],
    [{ type: "random-matrix" }, /"random-matrix" is not a Hadamard matrix/],
    [{ randomize: true }, /permuted/],
    [{ type: "random-hadamard" }, /lack its matrix of order 128/],
    [{ head_dim: 48 }, /blocks of 48 do not fit/],
    [{ apply: [use, use] }, /an earlier transform/],
    [{ apply: [{ ...use, targets: ["re:down_proj"] }] }, /names no layer/],
    [{ apply: [{ ...use, targets: ["re:("] }] }, /pattern "re:\(" cannot be read/],
    [{ apply: [{ ...use, targets: ["Linear"] }] }, /no transform can be run at "lm_head"/],
    [{ apply: [{ ...use, targets: ["model.layers.0.mlp.up_proj"] }] }, /up_proj" shares its input/],
  ];
  for (const [settings, cause] of cases) {
    const folder = await withTransforms({ R9: { type: "hadamard", apply: [use], ...settings } });
    const message = RegExp(`applies "R9" at inference.*${cause.source}`);
    await assert.rejects(compared(llama, [folder]), { name: "InputError", message });
  }
});
