import assert from "node:assert/strict";
import { join } from "node:path";
import { range } from "../../../base/array.ts";
import { silent } from "../../../base/reporter.ts";
import { openRepository } from "../../../formats/hub/repository.ts";
import { readSafetensors } from "../../../formats/safetensors.ts";
import { compute } from "../../../kernels/transfer.ts";
import { openCheckpoint } from "../../../models/checkpoint/checkpoint.ts";
import { describeConfig } from "../../../models/families/registry.ts";
import { applyTransform } from "../../../models/transforms/transform.ts";
import { storedTensors } from "../../../tasks/export/checkpoint_model.ts";
import { floatEntry, writeShards } from "../../../tasks/export/weight_files.ts";
import { withTensors } from "../../models/support.ts";
import { assertNear, gaussian } from "../../support/numbers.ts";
import { copyOfTinyModel, FAMILY_MODELS, recordedLogits, tinyModel } from "../../support/tiny_models.ts";
import { exported, readJsonIn, scoredLogits, weightValues, wideModel, withNetwork } from "./support.ts";

const AS_IT_IS = { rotation: "none", bits: "w16" };

for (const name of [...FAMILY_MODELS, "llama-biased"]) {
  Deno.test(`hf: ${name}, read back, has the logits that transformers gave the original`, async () => {
    const options = { model: await tinyModel(name), rotation: "quarot", online: "none", balance: "folded" };
    const { out, result } = await exported("hf", options);
    const [{ tokens, logits }] = await recordedLogits(name);
    const { data } = await scoredLogits({ ...AS_IT_IS, model: out }, tokens);
    assertNear(data, (await scoredLogits({ ...options, bits: "w16" }, tokens)).data, 1e-5, "against eval");
    const rounding = { float32: 1e-5, float16: 3e-3, bfloat16: 3e-2 }[(await readJsonIn(out, "config.json")).dtype];
    assertNear(data, logits.data, rounding, "against transformers");
    assert(Object.values(result.perplexity)[0].kl < 1e-3, "the scores are not of the unquantized model");
  });
}

Deno.test("case: an export says that it untied the embeddings and what that adds, and else keeps them tied", async () => {
  const model = await tinyModel("llama3");
  for (const [rotation, tied] of [["quarot", false], ["none", true]]) {
    const { out, result } = await exported("hf", { model, rotation, online: "none", balance: "folded" });
    assert.equal((await readJsonIn(out, "config.json")).tie_word_embeddings, tied);
    assert.equal("lm_head.weight" in await readSafetensors(join(out, "model.safetensors")), !tied);
    // 272 × 48 numbers of 2 bytes.
    for (const text of [result.export.notes.join(), await Deno.readTextFile(join(out, "README.md"))]) {
      assert.equal(/no longer tied.*25\.5 KiB/.test(text), !tied);
    }
  }
});

Deno.test("a large model is cut into shards that an index lists", async () => {
  const [model, copy] = [await tinyModel("phi3"), await copyOfTinyModel("phi3")];
  await Deno.remove(join(copy, "model.safetensors"));
  using checkpoint = await openCheckpoint(await openRepository(model, { reporter: silent }));
  const tensors = storedTensors(checkpoint, describeConfig(checkpoint.config).layout);
  await writeShards(copy, tensors.map((tensor) => floatEntry(checkpoint, tensor, "bf16")), silent, 25_000);
  assert(new Set(Object.values((await readJsonIn(copy, "model.safetensors.index.json")).weight_map)).size > 3);
  assert.deepEqual(await scoredLogits({ ...AS_IT_IS, model: copy }), await scoredLogits({ ...AS_IT_IS, model }));
});

/** Number `index` of a row of words, as compressed-tensors defines its packing. */
function unpack(word, index, bits) {
  const bit = (position) => word(position >> 5) >>> (position & 31) & 1;
  return range(bits).reduce((value, i) => value + (bit(index * bits + i) << i), -(2 ** (bits - 1)));
}

const PACKED = {
  "portable Qwen2": ["qwen2", { preset: "portable" }, { "self_attn.v_proj": ["v"], "mlp.down_proj": ["down"] }],
  "Phi-3's fused layers in 3 bits with zero points": [
    "phi3",
    { rotation: "quarot", online: "none", bits: "w3", groupSize: 16, asymmetricWeights: true },
    { "self_attn.qkv_proj": ["q", "k", "v"], "mlp.gate_up_proj": ["gate", "up"], "mlp.down_proj": ["down"] },
  ],
  "OmniQuant's layers": [
    "mistral",
    { rotation: "none", bits: "w4", weights: "omniquant", omniEpochs: 1 },
    { "self_attn.q_proj": ["q"] },
  ],
  "corrected biases and a scale per row": [
    "llama-biased",
    { rotation: "none", bits: "w8", weights: "refit" },
    { "self_attn.o_proj": ["o"], "mlp.up_proj": ["up"] },
  ],
};

for (const [label, [name, flags, modules]] of Object.entries(PACKED)) {
  Deno.test(`compressed-tensors: ${label} unpack to the very weights that eval used`, async () => {
    const options = { model: await tinyModel(name), ...flags };
    const { out } = await exported("compressed-tensors", options);
    const stored = await readSafetensors(join(out, "model.safetensors"));
    const { dtype, quantization_config: { config_groups } } = await readJsonIn(out, "config.json");
    assert.equal(dtype, (await readJsonIn(options.model, "config.json")).dtype);
    for (const [module, linears] of Object.entries(modules)) {
      const path = `model.layers.1.${module}`;
      const { weights } = Object.values(config_groups).find(({ targets }) =>
        targets.some((target) => target === "Linear" || new RegExp(target.slice(3)).test(path))
      );
      const [packed, scale, zero, shape] = ["packed", "scale", "zero_point", "shape"]
        .map((part) => stored[`${path}.weight_${part}`]);
      const [outputs, inputs] = [...shape.data].map(Number);
      const [size, groups] = [weights.group_size ?? inputs, scale.shape[1]];
      assert.equal(size * groups, inputs);
      assert.equal(weights.symmetric, zero === undefined);
      const values = Float32Array.from({ length: outputs * inputs }, (_, i) => {
        const [row, column] = [Math.floor(i / inputs), i % inputs];
        const group = Math.floor(column / size);
        const code = unpack((word) => packed.data[row * packed.shape[1] + word], column, weights.num_bits);
        const offset = zero ? unpack((word) => zero.data[word * groups + group], row, weights.num_bits) : 0;
        return (code - offset) * scale.data[row * groups + group];
      });
      const expected = await weightValues(options, 1, linears);
      assertNear(values, expected.weight, 0, module);
      assert.deepEqual([...stored[`${path}.bias`]?.data ?? []], expected.bias);
    }
  });
}

Deno.test("compressed-tensors: activations get eval's ranges, and the export says who runs them", async () => {
  const options = { model: await tinyModel("qwen3"), rotation: "none", bits: "w4a8", weights: "rtn" };
  const { out, result } = await exported("compressed-tensors", options);
  const groups = Object.values((await readJsonIn(out, "config.json")).quantization_config.config_groups);
  const shared = { num_bits: 8, type: "int", symmetric: false, dynamic: true };
  assert.deepEqual(groups.map((group) => [group.targets.length, group.input_activations]), [
    [6, { ...shared, strategy: "token" }],
    [1, { ...shared, strategy: "group", group_size: 20 }],
  ]);
  assert.match(groups[1].targets[0], /o_proj/);
  assert.deepEqual(result.export.consumers, ["transformers with compressed-tensors"]);
});

Deno.test("compressed-tensors: R4 is stored as the matrix that eval applied, for vLLM alone", async () => {
  const options = { model: await tinyModel("mistral"), rotation: "quarot", online: "r4", bits: "w4", weights: "rtn" };
  const { out, result } = await exported("compressed-tensors", options);
  const matrix =
    (await readSafetensors(join(out, "model.safetensors")))["model.layers.0.mlp.down_proj.R4_input.weight"];
  const { ours, theirs } = await withNetwork(options, async ({ model }, backend) => {
    const core = await model.read("blocks.1.online.down.core");
    return await compute(backend, (graph, put) => ({
      ours: applyTransform(graph, put(gaussian("x", 3, 56)), { core: put(core) }),
      theirs: graph.div(graph.matmul(put(gaussian("x", 3, 56)), put(matrix)), Math.sqrt(56)),
    }));
  });
  assertNear(theirs.data, ours.data, 1e-6);
  assert.deepEqual(result.export.consumers, ["vLLM"]);
  assert.match(await Deno.readTextFile(join(out, "README.md")), /Only vLLM runs/);
  assert.match((await readJsonIn(out, "config.json")).quantization_config.config_groups.group_0.requires, /vLLM/);
});

Deno.test("compressed-tensors: a bf16 model with f16 scales becomes float16 with a warning, unless it overflows", async () => {
  const loud = await withTensors("llama3", (tensors) => {
    for (const tensor of Object.values(tensors)) tensor.dtype = "BF16";
    for (const name of ["gate", "up"]) {
      tensors[`model.layers.1.mlp.${name}_proj.weight`].data.fill(200, 0, 48);
    }
  });
  const cases = [
    [await tinyModel("llama3"), "f16", "float16", /past 65504 gives NaN.*--scales bf16/],
    [loud, "f16", "bfloat16", /overflows float16.*--scales bf16/],
    [loud, "bf16", "bfloat16", /^(?![^]*float16)/],
  ];
  for (const [model, scales, dtype, note] of cases) {
    const { out } = await exported("compressed-tensors", {
      model,
      scales,
      rotation: "none",
      bits: "w4",
      weights: "rtn",
    });
    assert.equal((await readJsonIn(out, "config.json")).dtype, dtype);
    assert.match(await Deno.readTextFile(join(out, "README.md")), note);
  }
});

Deno.test("compressed-tensors: vLLM is named only for the groups of its kernels", async () => {
  const model = await wideModel("llama3");
  const cases = [
    [{ bits: "w4", asymmetricWeights: true, groupSize: 32 }],
    [{ bits: "w8" }],
    [{ bits: "w3", groupSize: 32 }],
    [{ bits: "w4", groupSize: 48 }, /4-bit weights in groups of 48\./],
  ];
  for (const [flags, lack] of cases) {
    const { export: { consumers, notes } } =
      (await exported("compressed-tensors", { model, rotation: "none", weights: "rtn", ...flags })).result;
    assert.equal(consumers.includes("vLLM"), !lack);
    assert.match(notes.join(), lack ?? /^(?![^]*vLLM)/);
  }
});

Deno.test("a card says how far each consumer has been tested with its kind of file, and which GPUs it needs", async () => {
  const cardOf = async (format, options) => {
    const { out } = await exported(format, { model: await wideModel("llama3"), weights: "rtn", ...options });
    return (await Deno.readTextFile(join(out, "README.md"))).split("## What has been tested")[1].split("##")[0];
  };
  const untried = await cardOf("compressed-tensors", { rotation: "none", bits: "w7" });
  assert.match(untried, /vLLM has not run a file of this kind \(W7A16\).*only checked against the source.*7\.5/);
  assert.match(untried, /transformers has not run/);
  assert.match(
    await cardOf("compressed-tensors", { preset: "w8a8" }),
    /vLLM [\d.]+ has run files of this kind \(W8A8\)/,
  );
  assert.match(await cardOf("compressed-tensors", { preset: "w4a4" }), /vLLM has not run.*loaded its tensors.*Ampere/);
  assert.match(await cardOf("gguf", { preset: "q8_0" }), /llama.cpp has run.*\n.*Ollama has run/);
});
