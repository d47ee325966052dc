/** Checkpoints that come quantized, against what tests/oracle/quantized_sources.py has recorded of their libraries. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { range, sizeOf } from "../../base/array.ts";
import { readSafetensors, SafetensorsFile, writeSafetensors } from "../../formats/safetensors.ts";
import { runPipeline } from "../../mod.ts";
import { openCheckpoint } from "../../models/checkpoint/checkpoint.ts";
import { openModelFiles } from "../../models/checkpoint/model_files.ts";
import { readQuantizationConfig } from "../../models/checkpoint/quantized/config.ts";
import { decodeTensors } from "../../models/checkpoint/quantized/decode.ts";
import { MockHub } from "../support/mock_hub.ts";
import { seededModel } from "../support/seeded_models.ts";
import { tinyModel } from "../support/tiny_models.ts";
import { exported, QUICK, readJsonIn } from "../tasks/export/support.ts";
import { assertRefused, assertSameTensors, editJson, editTensors, openFolder, withConfig } from "./support.ts";

const FIXTURE = fileURLToPath(new URL("../fixtures/quantized_sources.safetensors", import.meta.url));
const DENSE = { rotation: "none", bits: "w16" };

/** Decodes a recorded case, with other keys in its quantization's settings and without the tensor `omitted`. */
async function decodeCase(file, name, { changes = {}, omitted = "expected" } = {}) {
  const [[key, settings]] = Object.entries(JSON.parse(file.metadata[name]));
  const stored = [...file.tensors.keys()]
    .filter((tensor) => tensor.startsWith(`${name}.`) && !tensor.endsWith(".expected") && !tensor.endsWith(omitted));
  const config = readQuantizationConfig({ [key]: { ...settings, ...changes } });
  return await decodeTensors(new Map(stored.map((tensor) => [tensor, file])), config);
}

Deno.test("each kind of quantized weight decodes as in its own library, whole and in any range of rows", async () => {
  using file = await SafetensorsFile.open(FIXTURE);
  const formats = new Set();
  for (const name of Object.keys(file.metadata)) {
    const { fileOf, quantization } = await decodeCase(file, name);
    assert.equal(fileOf.size, 1, name);
    const [[weight, decoded]] = fileOf;
    const expected = await file.readF32(`${name}.expected`);
    const actual = await decoded.readF32(weight);
    assert.deepEqual(actual.shape, expected.shape, name);
    // compressed-tensors rounds NVFP4 to bf16.
    const tolerance = name === "ct-nvfp4" ? 2 ** -7 : 1e-6;
    for (const [i, value] of expected.data.entries()) {
      const floor = name.startsWith("mlx-int") ? 1 : 0;
      assert(Math.abs(actual.data[i] - value) <= tolerance * (Math.abs(value) + floor), `${name}[${i}]`);
    }
    const rows = sizeOf(expected.shape.slice(0, -1));
    for (const [start, end] of [[0, 0], [3, 9], [10, 11], [11, rows - 1]]) {
      const { data } = await decoded.readStacked(weight, [start, end]);
      assert.deepEqual(data, actual.data.slice(64 * start, 64 * end), `${name} from row ${start}`);
    }
    formats.add(quantization.formats[0]);
  }
  assert.equal([...formats].sort().join(" "), "fp8 int2 int3 int4 int5 int6 int8 mxfp4 mxfp8 nvfp4");
});

Deno.test("case: a quantized weight whose tensors do not fit together or the config is refused by name", async () => {
  using file = await SafetensorsFile.open(FIXTURE);
  const fiveBits = { config_groups: { all: { weights: { num_bits: 5 } } } };
  const cases = [
    ["fp8-by-tensor", { omitted: "scale_inv" }, /type F8_E4M3, and ".*weight_scale" is missing/],
    ["fp8-ragged-blocks", { changes: { weight_block_size: null } }, /weight_scale_inv.*nor a block size/],
    ["ct-nvfp4", { omitted: "global_scale" }, /weight_global_scale" is missing/],
    ["ct-int4", { changes: fiveBits }, /64 codes in 8 words.*num_bits \[5\]/],
    ["ct-int4-zero-points", { omitted: "zero_point" }, /weight_zero_point" is missing/],
    ["mlx-int4-stacked", { omitted: "biases" }, /biases" is missing/],
    ["mlx-int4-stacked", { changes: { group_size: 48 } }, /groups of 48/],
  ];
  for (const [name, damage, message] of cases) await assertRefused(decodeCase(file, name, damage), message);
});

const EXPORTS = [
  ["granite", { preset: "fp8", bits: "w8" }, "fp8"],
  ["qwen3_moe", { preset: "mxfp4", bits: "w4" }, "mxfp4"],
  ["smollm3", { preset: "nvfp4", bits: "w4" }, "nvfp4"],
  ["granite", { rotation: "none", bits: "w3", groupSize: 32, asymmetricWeights: true }, "int3"],
];

for (const [family, flags, format] of EXPORTS) {
  Deno.test(`our own export of ${family} in ${format} is read back as the model that was scored`, async () => {
    const options = { ...flags, weights: "rtn", model: await seededModel(family) };
    const { out, result } = await exported("compressed-tensors", options);
    const again = await runPipeline({ ...QUICK, ...DENSE, model: out });
    const [scored, decoded] = [result.perplexity["held-out"].quantized, again.perplexity["held-out"].dense];
    assert(Math.abs(decoded / scored - 1) < 1e-4, `${decoded} is not ${scored}`);
    assert(!("sourceQuantization" in result));
    using original = await openFolder(options.model);
    using readBack = await openFolder(out);
    assert.equal(readBack.dtype, original.dtype);
    const quantization = { method: "compressed-tensors", formats: [format], quantizesActivations: false };
    assert.deepEqual(again.sourceQuantization, quantization);
  });
}

Deno.test("an FP8 source in blocks is multiplied by its scales, and exported as plain floats", async () => {
  const name = "model.layers.1.mlp.experts.gate_up_proj";
  const codeOf = (i) => 0x30 + 8 * (i % 3) + 0x80 * (i % 2);
  const valueOf = (i) => 2 ** (i % 3 - 1) * (i % 2 ? -1 : 1);
  let shape;
  const scaleOf = (i) => 1 / 8 / (1 + Math.floor(i / (shape[1] * shape[2])));
  const plain = await seededModel("qwen3_moe-stacked", ({ tensors }) => {
    ({ shape } = tensors[name]);
    tensors[name].data = tensors[name].data.map((_, i) => valueOf(i) * Math.fround(scaleOf(i)));
  });
  const quantized = await seededModel("qwen3_moe-stacked", ({ config }) => {
    config.quantization_config = { quant_method: "fp8", weight_block_size: [128, 128] };
  });
  const path = join(quantized, "model.safetensors");
  const tensors = await readSafetensors(path);
  const scales = range(shape[0]).map((expert) => scaleOf(expert * shape[1] * shape[2]));
  tensors[name] = { data: Uint8Array.from(range(sizeOf(shape)), codeOf), shape, dtype: "F8_E4M3" };
  tensors[`${name}_scale_inv`] = { data: Float32Array.from(scales), shape: [shape[0], 1, 1] };
  tensors["model.layers.0.self_attn.k_scale"] = { data: Float32Array.of(1), shape: [] };
  await writeSafetensors(path, tensors);

  using expected = await openFolder(plain);
  using source = await openFolder(quantized);
  await assertSameTensors(source, expected);
  const { out, result } = await exported("hf", { ...DENSE, model: quantized });
  assert.deepEqual(result.sourceQuantization, { method: "fp8", formats: ["fp8"], quantizesActivations: true });
  assert(!("quantization_config" in await readJsonIn(out, "config.json")));
  using written = await openFolder(out);
  await assertSameTensors(written, expected);
});

Deno.test("Ministral 3's FP8, with one scale for each weight and one for its inputs, is decoded", async () => {
  const module = "language_model.model.layers.1.self_attn.q_proj";
  const folder = await seededModel("ministral3-nested", ({ config }) => {
    config.quantization_config = { quant_method: "fp8", activation_scheme: "static", weight_block_size: null };
  });
  const path = join(folder, "model.safetensors");
  const tensors = await readSafetensors(path);
  const { data, shape } = tensors[`${module}.weight`];
  // These are the codes of 1 and 2.
  tensors[`${module}.weight`] = { data: Uint8Array.from(data, (_, i) => 0x38 + 8 * (i % 2)), shape, dtype: "F8_E4M3" };
  tensors[`${module}.weight_scale_inv`] = { data: Float32Array.of(0.25), shape: [], dtype: "BF16" };
  tensors[`${module}.activation_scale`] = { data: Float32Array.of(3), shape: [], dtype: "BF16" };
  await writeSafetensors(path, tensors);
  using model = await openFolder(folder);
  assert.deepEqual((await model.read("blocks.1.q.weight")).data, data.map((_, i) => i % 2 ? 0.5 : 0.25));
});

Deno.test("case: a config with another size of block makes another model of the same files", async () => {
  const name = "model.layers.1.mlp.up_proj.weight";
  const model = await withConfig("mistral", {});
  let shape;
  await editTensors(join(model, "model.safetensors"), (tensors) => {
    ({ shape } = tensors[name]);
    tensors[name] = { data: new Uint8Array(sizeOf(shape)).fill(0x30), shape, dtype: "F8_E4M3" };
    tensors[`${name}_scale_inv`] = { data: Float32Array.of(0.1, 0.5), shape: [2, 1] };
  });
  const perplexities = [];
  for (const height of [shape[0] / 2, shape[0] - 1]) {
    const quantization_config = { quant_method: "fp8", weight_block_size: [height, 128] };
    await editJson(join(model, "config.json"), { quantization_config });
    perplexities.push((await runPipeline({ ...QUICK, ...DENSE, model })).perplexity["held-out"].dense);
  }
  assert.notEqual(perplexities[0], perplexities[1]);
});

Deno.test("case: quantized weights whose settings are not in config.json are refused as quantized", async () => {
  const folder = await withConfig("mistral", {});
  await editTensors(join(folder, "model.safetensors"), (tensors) => {
    delete tensors["model.layers.1.mlp.up_proj.weight"];
    tensors["model.layers.1.mlp.up_proj.qweight"] = { data: new Int32Array(4), shape: [2, 2] };
  });
  await assertRefused(openFolder(folder), /already quantized \(in a way that config.json does not describe.*qweight/);
});

Deno.test("case: a quantization that only the config still names is ignored, and left out of exports", async () => {
  using expected = await openFolder(await tinyModel("mistral"));
  const configs = [
    { quantization_config: { quant_method: "bitsandbytes", load_in_4bit: true } },
    { quantization_config: { quant_method: "gptq", bits: 4, group_size: 128 } },
    { quantization_config: { quant_method: "fp8", weight_block_size: [128, 128] } },
    { compression_config: { format: "pack-quantized", config_groups: {} } },
    { quantization: { bits: 4, group_size: 64 }, quantization_config: { bits: 4, group_size: 64 } },
  ];
  for (const config of configs) {
    using stale = await openFolder(await withConfig("mistral", config));
    await assertSameTensors(stale, expected);
    assert.equal(stale.sourceQuantization, undefined);
    assert.deepEqual(stale.config, expected.config);
  }
  const nested = await seededModel("gemma3-nested", ({ config }) => Object.assign(config.text_config, configs[0]));
  const { out } = await exported("hf", { ...DENSE, model: nested });
  assert.doesNotMatch(await Deno.readTextFile(join(out, "config.json")), /quantization/);
});

Deno.test("case: transforms that run at inference are refused, and those inside the weights are not", async () => {
  const withTransform = async (location) => {
    const transform_config = { config_groups: { R4: { apply: [{ location: "weight_input" }, { location }] } } };
    return await withConfig("mistral", {
      quantization_config: { quant_method: "compressed-tensors", transform_config },
    });
  };
  await assertRefused(openFolder(await withTransform("input")), /transform_config applies "R4" at inference/);
  using folded = await openFolder(await withTransform("weight_output"));
  assert.equal(folded.decoder.family, "mistral");
});

Deno.test("case: a quantization that cannot be decoded is refused by name, from the weights' header alone", async () => {
  await using hub = new MockHub();
  const folder = await withConfig("mistral", {});
  await editTensors(join(folder, "model.safetensors"), (tensors) => {
    tensors["model.layers.1.mlp.up_proj.qweight"] = { data: new Int32Array(4), shape: [2, 2] };
  });
  const cases = [
    ["gptq", { quant_method: "gptq" }, /already quantized \(with "gptq".*up_proj.qweight" has the type I32/],
    ["sparse", { quant_method: "compressed-tensors", format: "marlin-24" }, /format "marlin-24" of compressed-tensors/],
  ];
  for (const [name, quantization_config, message] of cases) {
    await editJson(join(folder, "config.json"), { quantization_config });
    for (const file of ["config.json", "model.safetensors"]) {
      hub.put(`owner/${name}`, file, await Deno.readFile(join(folder, file)));
    }
    await assertRefused(openCheckpoint(await openModelFiles({ model: `owner/${name}` }, hub.options())), message);
  }
  const reads = hub.requests.filter(({ method, path }) => method === "GET" && path.endsWith(".safetensors"));
  assert(reads.length > 0 && reads.every(({ headers }) => /^bytes=0-\d+$/.test(headers.get("range"))));
});
