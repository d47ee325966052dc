import assert from "node:assert/strict";
import { join } from "node:path";
import { range, sumOf } from "../../../base/array.ts";
import { bytesIn } from "../../../models/grids/block_type.ts";
import { ggmlType } from "../../../models/grids/ggml.ts";
import { servedFormat } from "../../../models/grids/served.ts";
import { runPipeline } from "../../../tasks/pipeline/pipeline.ts";
import { testOnWebGpu } from "../../support/backends.ts";
import { assertNear } from "../../support/numbers.ts";
import { seededModel } from "../../support/seeded_models.ts";
import { chooserFor, modelOfConfig } from "../../support/tensor_types.ts";
import { blockValues } from "./gguf_support.ts";
import { exported, newPath, QUICK, readJsonIn, scoredLogits, weightValues, wideModel, withNetwork } from "./support.ts";

const LLAMA_8B = modelOfConfig({
  model_type: "llama",
  hidden_size: 4096,
  intermediate_size: 14336,
  num_hidden_layers: 32,
  num_attention_heads: 32,
  num_key_value_heads: 8,
  vocab_size: 128256,
  max_position_embeddings: 8192,
});

function bytesOf(types) {
  const rows = {
    embedding: 128256,
    head: 128256,
    q: 4096,
    o: 4096,
    k: 1024,
    v: 1024,
    gate: 14336,
    up: 14336,
    down: 14336,
  };
  return sumOf(
    Object.entries(types),
    ([name, type]) => bytesIn(ggmlType(type), 4096 * rows[name.split(".").at(-2) ?? name]),
  );
}

Deno.test("a GGUF format has the size that llama-quantize lists for Llama-3-8B, and spends it where the loss is", () => {
  for (
    const [preset, gibibytes] of Object.entries({ q2_k: 2.96, q3_k_m: 3.74, q4_k_m: 4.58, q5_k_m: 5.33, q6_k: 6.14 })
  ) {
    const chooser = chooserFor(servedFormat(preset), LLAMA_8B);
    const theirs = chooser.standard();
    assertNear([bytesOf(theirs) / 2 ** 30], [gibibytes], 0.012, preset);
    const lossesOf = (name) =>
      servedFormat(preset).tensorTypes.tried(4096).map((
        type,
      ) => [type.name, (name === "blocks.9.q.weight" ? 1e3 : 1) * 4 ** (-bytesIn(type, 256) / 32)]);
    const ours = chooser.atStandardSize(
      Object.fromEntries(Object.keys(theirs).map((name) => [name, Object.fromEntries(lossesOf(name))])),
    );
    assert(bytesOf(ours) <= bytesOf(theirs) && bytesOf(ours) > 0.99 * bytesOf(theirs), preset);
    assert.equal(ours["blocks.9.q.weight"], "Q8_0");
  }
});

const GGUF_CASES = [
  ["llama3", { hidden_size: 256, intermediate_size: 256 }, { preset: "q3_k_m" }, { ffn_down: ["down"], attn_v: ["v"] }],
  ["gpt2", {}, { preset: "q4_k_m", weights: "gptaq" }, { attn_qkv: ["q", "k", "v"] }],
  ["phi3", {}, { preset: "iq4_xs", weights: "rtn" }, { ffn_up: ["gate", "up"] }],
];

for (const [name, sizes, flags, modules] of GGUF_CASES) {
  Deno.test(`${flags.preset}: the file of ${name} holds the very layers and tables that eval used`, async () => {
    const options = { model: await wideModel(name, sizes), ...flags };
    const { out, result } = await exported(undefined, options);
    const path = join(out, `${name}-${flags.preset.toUpperCase()}.gguf`);
    const values = await blockValues(path);
    for (const [module, linears] of Object.entries(modules)) {
      assertNear(values(`blk.1.${module}.weight`), (await weightValues(options, 1, linears)).weight, 0, module);
    }
    await withNetwork(options, async ({ model }) => {
      assertNear(values("token_embd.weight"), (await model.read("embedding")).data, 0);
      assertNear(
        values(model.decoder.tied ? "token_embd.weight" : "output.weight"),
        (await model.read("head.weight")).data,
        0,
      );
      assert.equal(model.decoder.tied, (await readJsonIn(options.model, "config.json")).tie_word_embeddings ?? true);
    });
    assert.match(
      await Deno.readTextFile(join(out, "README.md")),
      /\| [\d.]+ kB \| \d\.\d\d \|/,
    );
    assert(result.cost.linearBitsPerWeight > 3 && result.cost.linearBitsPerWeight < 7);
  });
}

Deno.test("presets in one store share all but their rounding, and more bits lose less", async () => {
  const options = { ...QUICK, model: await wideModel("llama2"), calibration: undefined };
  const [narrow, wide] = await Array.fromAsync(["iq4_nl", "q6_k"], (preset) => runPipeline({ ...options, preset }));
  assert.equal(wide.options.calibration, "self");
  assert.deepEqual(wide.stages.slice(0, 3).map(({ cached, parts }) => parts?.map(({ cached }) => cached) ?? cached), [
    [true, true],
    true,
    [true, false],
  ]);
  assert(wide.perplexity["held-out"].kl < narrow.perplexity["held-out"].kl / 10);
  const floats = await runPipeline({ ...options, preset: "nvfp4" });
  // FP4 has a balance of its own, so it shares only the text.
  assert.deepEqual(floats.stages[0].parts.map(({ cached }) => cached), [true, false]);
});

testOnWebGpu("q4_k_m and NVFP4 lose about as much as on the CPU", async () => {
  const model = await wideModel("llama2", { num_hidden_layers: 1 });
  for (const preset of ["q4_k_m", "nvfp4"]) {
    const [cpu, gpu] = await Array.fromAsync(["cpu", "webgpu"], async (device) => {
      const { perplexity } = await runPipeline({ ...QUICK, model, preset, balance: "off", device, store: newPath() });
      return perplexity["held-out"].kl;
    });
    assertNear([gpu], [cpu], 0.15, preset);
  }
}, { avoidRecompiles: true });

const E2M1 = [0, 0.5, 1, 1.5, 2, 3, 4, 6];
const e4m3 = (byte) =>
  (byte & 128 ? -1 : 1) * (byte & 120 ? (8 + (byte & 7)) * 2 ** ((byte >> 3 & 15) - 10) : (byte & 7) / 512);

for (const [preset, weights] of [["nvfp4", "rtn"], ["mxfp4", "gptq"], ["fp8", "refit"]]) {
  Deno.test(`${preset} by ${weights}: the checkpoint holds the very weights that eval used, under vLLM's rules`, async () => {
    const options = { model: await wideModel("llama2", { dtype: "float32" }), preset, weights };
    const { out } = await exported(undefined, options);
    const file = await Deno.readFile(join(out, "model.safetensors"));
    const start = 8 + new DataView(file.buffer).getUint32(0, true);
    const header = JSON.parse(new TextDecoder().decode(file.subarray(8, start)));
    const bytes = (name) =>
      file.slice(...header[`model.layers.1.self_attn.${name}`].data_offsets.map((at) => start + at));
    const floats = (name) => new Float32Array(bytes(name).buffer);
    const fp4 = (i) =>
      (bytes("v_proj.weight_packed")[i >> 1] >> 4 * (i & 1) & 8 ? -1 : 1) *
      E2M1[bytes("v_proj.weight_packed")[i >> 1] >> 4 * (i & 1) & 7];
    const value = {
      nvfp4: (i) => fp4(i) * e4m3(bytes("v_proj.weight_scale")[i >> 4]) / floats("v_proj.weight_global_scale")[0],
      mxfp4: (i) => fp4(i) * 2 ** (bytes("v_proj.weight_scale")[i >> 5] - 127),
      fp8: (i) => e4m3(bytes("v_proj.weight")[i]) * floats("v_proj.weight_scale")[i >> 6],
    }[preset];
    const { weight } = await weightValues(options, 1, ["v"]);
    assertNear(range(weight.length).map(value), weight, 0);
    for (const scale of preset === "nvfp4" ? ["weight_global_scale", "input_global_scale"] : []) {
      assert.deepEqual(floats(`q_proj.${scale}`), floats(`v_proj.${scale}`));
    }
    assert.equal(
      (await readJsonIn(out, "config.json")).quantization_config.config_groups.group_0.input_activations.type,
      "float",
    );
  });
}

Deno.test("experts take NVFP4 with a calibrated scale for each", async () => {
  const options = { model: await seededModel("qwen3_moe"), preset: "nvfp4" };
  const layers = await withNetwork(options, ({ quantized }) => quantized(1, 0));
  assert(Object.values(layers).every(({ grid, inputScale }) => grid.name === "nvfp4" && inputScale.data[0] > 0));
  assert((await scoredLogits(options, [1, 2, 3])).data.every(Number.isFinite));
});

Deno.test("q6_k serves blocks with norms after their branches, and scaled embeddings", async () => {
  const { perplexity } = await runPipeline({ ...QUICK, model: await seededModel("gemma3_text"), preset: "q6_k" });
  assert(perplexity["held-out"].kl < 0.005, `${perplexity["held-out"].kl}`);
});

Deno.test("the balance in the norms changes their gains and not the logits", async () => {
  for (const name of ["gpt2", "llama-biased"]) {
    const plain = { model: await wideModel(name, { dtype: "float32" }), rotation: "none", bits: "w16" };
    const [without, balanced] = [false, true].map((balanceNorms) => ({ ...plain, balance: "folded", balanceNorms }));
    const gainOf = (options) => withNetwork(options, ({ model }) => model.read("blocks.0.mlpNorm.gain"));
    assert.deepEqual(await gainOf(without), await gainOf(plain));
    assert.notDeepEqual(await gainOf(balanced), await gainOf(plain));
    assertNear((await scoredLogits(balanced)).data, (await scoredLogits(plain)).data, 1e-4, name);
  }
});

Deno.test("the served presets put an MLP's units in another order, unless R4 mixes them", async () => {
  const plain = { model: await wideModel("llama-biased", { dtype: "float32" }), rotation: "none", bits: "w16" };
  const biasOf = (options) => withNetwork(options, async ({ model }) => (await model.read("blocks.0.gate.bias")).data);
  const [given, served] = [await biasOf(plain), await biasOf({ ...plain, preset: "nvfp4" })];
  assert.notDeepEqual(served, given);
  assert.deepEqual(served.toSorted(), given.toSorted());
  assert.deepEqual(await biasOf({ ...plain, preset: "nvfp4", online: "r4" }), given);
});

Deno.test("case: a grid refuses what it cannot serve before any work", async () => {
  const [odd, wide, store] = [
    await wideModel("llama2", { intermediate_size: 72 }),
    await wideModel("llama2"),
    `${QUICK.store}-unused`,
  ];
  for (
    const [options, message] of [
      [{ model: odd, preset: "q4_k_m" }, /blocks of 32 weights.*width 72/],
      [{ model: await seededModel("gemma4_text"), preset: "q4_k_m" }, /blocks of 32 weights.*width 8/],
      [{ model: odd, preset: "nvfp4" }, /blocks of 16 weights.*width 72/],
      [{ model: wide, preset: "fp8", bits: "w4" }, /goes with --bits w8a8, not w4/],
      [{ model: wide, preset: "q6_k", groupSize: 64 }, /takes no --group-size/],
      [{ model: wide, preset: "mxfp4", clip: 0.9 }, /takes no --clip/],
      [{ model: wide, preset: "portable" }, /--format must be one of .*unless a preset/],
    ]
  ) await assert.rejects(exported(undefined, { ...options, store }), { name: "InputError", message });
  await assert.rejects(Deno.stat(store));
  await assert.rejects(exported("gguf", { model: wide, preset: "nvfp4" }), /no type for --grid nvfp4/);
  await assert.rejects(exported("compressed-tensors", { model: wide, preset: "q6_k" }), /no type for --grid q6_k/);
});
