import assert from "node:assert/strict";
import { sizeOf } from "../../../../base/array.ts";
import { tensorSources } from "../../../../models/families/layout.ts";
import { mlxLayout } from "../../../../models/families/mlx_layout.ts";
import { describeConfig, FAMILIES } from "../../../../models/families/registry.ts";
import { linearTensor } from "../../../../models/decoder.ts";
import { transposeHeads } from "../../../../models/grids/transposed_heads.ts";
import { estimateExport } from "../../../../tasks/export/dry_run.ts";
import { assertNear } from "../../../support/numbers.ts";
import { seededModel } from "../../../support/seeded_models.ts";
import { tinyModel } from "../../../support/tiny_models.ts";
import { exported, QUICK, readJsonIn, wideModel, withNetwork } from "../support.ts";
import { MLX_CASES } from "./cases.ts";
import { dequantize, MLX_FIXTURES, modelTensors, readMlxFile } from "./support.ts";

const recordedFor = (name) => readJsonIn(MLX_FIXTURES, `${name}.json`);

/** These cases go through the whole recipe. The others are only balanced and rounded, which takes less time. */
const CALIBRATED = ["gpt2", "qwen2-yarn", "qwen3_5_moe-stacked"];

/** The values that eval takes for a tensor. */
async function scoredValues(network, backend, name) {
  const { layer, expert, linear, part } = linearTensor(network.model.decoder, name) ?? {};
  const quantized = linear && (await network.quantized(layer, expert))[linear];
  if (part !== "weight") return (quantized?.bias ?? await network.model.read(name)).data;
  using values = await quantized.grid.values(backend, quantized);
  return (await backend.download(values)).data;
}

async function assertHoldsScoredWeights(options, parameters) {
  const { decoder, layout } = describeConfig(await readJsonIn(options.model, "config.json"));
  await withNetwork(options, async (network, backend) => {
    for (const [name, source] of tensorSources(decoder, mlxLayout(decoder.family, layout))) {
      if (name === "head.weight" && decoder.tied) continue;
      const [start, end] = source.rows.map((row) => row * sizeOf(source.shape.slice(1)));
      const all = parameters[source.name].values;
      const [heads, height, width] = source.storedShape;
      const rows = source.transposed ? transposeHeads({ data: all, shape: [heads * height, width] }, heads).data : all;
      const stored = rows.subarray(start, end).map((value) => value + (source.offset ?? 0));
      assertNear(stored, await scoredValues(network, backend, name), 0, name);
    }
  });
}

Deno.test("these tests unpack codes of every width as MLX does", () => {
  const { tensors } = readMlxFile(MLX_FIXTURES, "packed.safetensors");
  for (const bits of [2, 3, 4, 5, 6, 8]) {
    const { values } = dequantize(tensors, `bits${bits}`, { bits, group_size: 32 });
    assertNear(values, tensors[`bits${bits}.values`].values, 1e-6, `${bits} bits`);
  }
});

Deno.test("every family is written for mlx-lm", () => {
  assert.deepEqual(FAMILIES.filter(({ mlx }) => !mlx).map(({ type }) => type), []);
});

for (const [name, makeModel] of Object.entries(MLX_CASES)) {
  Deno.test(`${name}: the export has the tensors and config that mlx-lm ran, and the weights that eval scored`, async () => {
    const isCalibrated = CALIBRATED.includes(name);
    const options = { model: await makeModel(), preset: "mlx4", ...isCalibrated ? {} : { weights: "rtn" } };
    const { out } = await exported(undefined, options);
    const config = await readJsonIn(out, "config.json");
    const { metadata, tensors, size } = readMlxFile(out);
    const parameters = modelTensors(tensors, config);
    const recorded = await recordedFor(name);

    assert.deepEqual(metadata, { format: "mlx" });
    assert.equal(config.model_type, recorded.modelType);
    for (const [key, value] of Object.entries(recorded.keys)) {
      assert.deepEqual((config.text_config ?? config)[key], value, key);
    }
    const shapes = Object.entries(parameters).map(([name, { shape }]) => `${name.replace(/\.\d+\./, ".*.")} ${shape}`);
    assert.deepEqual([...new Set(shapes)].sort(), recorded.parameters);
    const floats = Object.entries(tensors).filter(([name, { values }]) => values && !name.endsWith("A_log"));
    assert.equal(new Set(floats.map(([, { dtype }]) => dtype)).size, 1, "MLX would promote a mixture of types");
    if (isCalibrated && recorded.ownBytes) assert(size <= recorded.ownBytes, `${size} bytes`);
    await assertHoldsScoredWeights(options, parameters);
  });
}

const llama = await MLX_CASES.llama3();

Deno.test("--format mlx alone is mlx4, with groups of 32 only where 64 does not divide a row", async () => {
  const { out, result } = await exported("mlx", { model: llama });
  assert.equal(result.options.grid, "mlx4");
  const { quantization } = await readJsonIn(out, "config.json");
  for (const [name, { shape }] of Object.entries(readMlxFile(out).tensors)) {
    if (!name.endsWith(".scales")) continue;
    const { group_size: groupSize } = quantization[name.replace(".scales", "")] ?? quantization;
    assert.equal(groupSize, name.includes("down_proj") ? 32 : 64, name);
    if (name.includes("down_proj")) assert.equal(shape[1], 3);
  }
  assert(readMlxFile(out).size <= (await recordedFor("llama3")).ownBytes);
});

Deno.test("--size is never exceeded, --dry-run foresees it, and a size out of reach is refused", async () => {
  for (const kilobytes of [50, 100]) {
    const options = { model: llama, size: `${kilobytes}KB` };
    const { out } = await exported("mlx", options);
    const { size, tensors } = readMlxFile(out);
    assert(size <= 1000 * kilobytes && size > 1000 * kilobytes - 5000, `${size} bytes`);
    const { outputBytes } = await estimateExport({ ...QUICK, ...options, format: "mlx" });
    assert(Math.abs(outputBytes - size) < 5000, `${outputBytes} bytes`);
    const parameters = modelTensors(tensors, await readJsonIn(out, "config.json"));
    await assertHoldsScoredWeights({ ...options, preset: "mlx4" }, parameters);
  }
  await assert.rejects(exported("mlx", { model: llama, size: "30KB" }), /--size/);
});

Deno.test("--tensor-type pins modules by their paths in the file", async () => {
  const { out } = await exported("mlx", { model: llama, tensorType: ["layers.1.self_attn.v_proj=mlx8_g32"] });
  const { quantization } = await readJsonIn(out, "config.json");
  assert.deepEqual(quantization["model.layers.1.self_attn.v_proj"], { group_size: 32, bits: 8, mode: "affine" });
});

Deno.test("what mlx-lm would compute otherwise than eval is refused, with its cause", async () => {
  const cases = [
    [{ model: llama, preset: "q4_k_m" }, /no type for --grid q4_k_m/],
    [{ model: llama, preset: "mlx4", bits: "w16" }, /holds quantized weights/],
    [{ model: llama, bits: "w4kv4" }, /the KV cache/],
    [{ model: await tinyModel("llama3") }, /do not make up the width 48/],
    [{ model: await wideModel("gpt2-unscaled") }, /n_inner.*\n.*without its scale.*\n.*activation function/],
    [{ model: await wideModel("mistral", { sliding_window: 16 }) }, /sliding window of 16 tokens/],
    [{ model: await wideModel("qwen2", { head_dim: 32 }) }, /head_dim/],
    [{ model: await wideModel("qwen3", { attention_bias: true }) }, /attention_bias/],
    [{ model: await wideModel("rope-yarn-tuned") }, /RoPE scaling/],
    [{ model: await seededModel("gemma3_text") }, /final_logit_softcapping/],
    [
      { model: await seededModel("qwen3_moe", ({ config }) => config.rope_scaling = { type: "linear", factor: 2 }) },
      /RoPE scaling/,
    ],
  ];
  for (const [options, message] of cases) await assert.rejects(exported("mlx", options), message);
});
