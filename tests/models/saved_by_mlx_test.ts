/** Checkpoints whose tensors another tool has renamed or rearranged. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { range, rowsOf } from "../../base/array.ts";
import { readSafetensors, writeSafetensors } from "../../formats/safetensors.ts";
import { seededModel } from "../support/seeded_models.ts";
import { copyOfTinyModel } from "../support/tiny_models.ts";
import { exported, readJsonIn } from "../tasks/export/support.ts";
import { assertClose, editTensors, openFolder, renaming } from "./support.ts";

const DENSE = { rotation: "none", bits: "w16" };
const PROJECTIONS = { w1: "gate_proj", w2: "down_proj", w3: "up_proj" };

function transposed({ data, shape: [rows, columns] }) {
  return { data: data.map((_, i) => data[i % rows * columns + Math.floor(i / rows)]), shape: [columns, rows] };
}

function stacked(matrices) {
  const data = Float32Array.from(matrices.flatMap(({ data }) => [...data]));
  return { data, shape: [matrices.length, ...matrices[0].shape] };
}

/** Does to a checkpoint's tensors what the `sanitize()` of its family does in mlx-lm 0.32. */
function sanitized(tensors, type) {
  const result = {};
  const experts = new Map();
  const stack = type.startsWith("gemma4") ? "experts.switch_glu" : "switch_mlp";
  const addExpert = (module, projection, index, matrix) => {
    experts.getOrInsert(`${module}${stack}.${PROJECTIONS[projection] ?? projection}.weight`, [])[index] = matrix;
  };
  for (let [name, tensor] of Object.entries(tensors)) {
    if (/visual|vision|multi_modal/.test(name)) continue;
    name = name.replace("model.language_model", "language_model.model").replace("transformer.", "model.");
    if (type.startsWith("qwen3_5")) {
      if (!name.startsWith("language_model.")) name = `language_model.${name}`;
      if (name.endsWith("conv1d.weight")) tensor = { ...tensor, shape: [tensor.shape[0], tensor.shape[2], 1] };
      const isShifted = /(layernorm|model\.norm|[qk]_norm)\.weight$/.test(name);
      if (isShifted) tensor = { ...tensor, data: tensor.data.map((value) => value + 1) };
    }
    if (/\.c_(attn|proj|fc)\.weight$/.test(name)) tensor = transposed(tensor);
    const [, module, index, projection] = /^(.*)experts\.(?:(\d+)\.)?(\w+)/.exec(name) ?? [];
    if (!module) result[name] = tensor;
    else if (index) addExpert(module, projection, index, tensor);
    else {
      const projections = projection === "gate_up_proj" ? ["gate_proj", "up_proj"] : [projection];
      const [count, rows, columns] = tensor.shape;
      const pieces = { data: tensor.data, shape: [count * projections.length, rows / projections.length * columns] };
      for (const i of range(pieces.shape[0])) {
        const matrix = { data: rowsOf(pieces, i, i + 1).data, shape: [rows / projections.length, columns] };
        addExpert(module, projections[i % projections.length], Math.floor(i / projections.length), matrix);
      }
    }
  }
  for (const [name, matrices] of experts) result[name] = stacked(matrices);
  return result;
}

async function assertSameModel(folder, expected, family = expected.decoder.family) {
  using actual = await openFolder(folder);
  assert.deepEqual(actual.decoder, { ...expected.decoder, family });
  for (const [name, shape] of expected.shapes) {
    const array = await actual.read(name);
    assert.deepEqual(array.shape, shape, name);
    assertClose(array.data, (await expected.read(name)).data, 1e-6, name);
  }
}

const MODELS = [
  "gpt2",
  "mixtral",
  "qwen3_moe",
  "gemma3-nested",
  "gemma4-experts",
  "mistral3-nested",
  "qwen3_vl_moe-stacked",
  "qwen3_5-nested",
  "qwen3_5_moe-stacked",
];

const EXPORTED = ["gpt2", "gemma3-nested", "qwen3_vl_moe-stacked", "qwen3_5_moe-stacked"];

for (const name of MODELS) {
  Deno.test(`${name} as mlx-lm saves it is the same model, and any export has the form of transformers`, async () => {
    const make = name === "gpt2" ? copyOfTinyModel : seededModel;
    using original = await openFolder(await make(name));
    const folder = await make(name);
    const path = join(folder, "model.safetensors");
    await writeSafetensors(path, sanitized(await readSafetensors(path), name), { format: "mlx" });
    await assertSameModel(folder, original);
    if (!EXPORTED.includes(name)) return;

    const { out } = await exported("hf", { ...DENSE, model: folder });
    // transformers has no class for Qwen3-VL's language model alone, which computes what Qwen3 does.
    const family = name.startsWith("qwen3_vl_moe") ? "qwen3_moe" : original.decoder.family;
    await assertSameModel(out, original, family);
    assert.doesNotMatch(Object.keys(await readSafetensors(join(out, "model.safetensors"))).join(), /switch|language/);
    const config = await readJsonIn(out, "config.json");
    assert.equal(config.model_type, family);
    assert.match(config.architectures[0], /ForCausalLM|LMHeadModel/);
    // transformers refuses a whole number where it expects a float.
    if (name === "gemma3-nested") assert.match(await Deno.readTextFile(join(out, "config.json")), /capping": 2\.0/);
  });
}

Deno.test("case: a prefix that transformers has repeated is undone, also in an export's towers", async () => {
  const repeats = {
    "qwen3_5-nested": (name) =>
      name.replace("model.language_model.", `model.${"language_model.".repeat(3)}`)
        .replace("model.visual", "model.language_model.visual"),
    "gemma3-nested": (name) => name.replace("language_model.", "language_model.language_model."),
    "mixtral": (name) => name.replace(/^model\./, "model.model."),
  };
  for (const [name, repeat] of Object.entries(repeats)) {
    const folder = await seededModel(name);
    const path = join(folder, "model.safetensors");
    const names = Object.keys(await readSafetensors(path));
    await editTensors(path, renaming(repeat));
    using original = await openFolder(await seededModel(name));
    await assertSameModel(folder, original);
    if (!name.startsWith("qwen")) continue;
    const { out } = await exported("hf", { ...DENSE, model: folder });
    assert.deepEqual(Object.keys(await readSafetensors(join(out, "model.safetensors"))).sort(), names.sort());
  }
});
