import assert from "node:assert/strict";
import { basename, join } from "node:path";
import { rowsOf } from "../../base/array.ts";
import { silent } from "../../base/reporter.ts";
import { SafetensorsFile, writeSafetensors } from "../../formats/safetensors.ts";
import { checkWeights } from "../../models/checkpoint/checkpoint.ts";
import { readSource } from "../../models/checkpoint/reader.ts";
import type { Model } from "../../models/decoder.ts";
import { Store } from "../../workflow/store.ts";
import { tempFolder } from "../support/runs.ts";
import { copyOfTinyModel, recordedArrays, tinyModel } from "../support/tiny_models.ts";
import { assertClose, assertSameTensors, openFolder, withTensors } from "./support.ts";

const DTYPES = {
  gpt2: "f32",
  llama2: "f16",
  llama3: "bf16",
  "llama-biased": "f32",
  mistral: "bf16",
  qwen2: "bf16",
  qwen3: "f16",
  phi3: "bf16",
};

/** W x + b for x = sin(1), sin(2), … */
async function probe(model: Model, layer: string) {
  const { data, shape: [outputs, inputs] } = await model.read(`${layer}.weight`);
  const result = model.shapes.has(`${layer}.bias`)
    ? (await model.read(`${layer}.bias`)).data
    : new Float32Array(outputs);
  data.forEach((weight, i) => result[Math.floor(i / inputs)] += weight * Math.sin(i % inputs + 1));
  return result;
}

for (const [name, dtype] of Object.entries(DTYPES)) {
  Deno.test(`each linear layer of ${name} computes what it does in transformers`, async () => {
    using model = await openFolder(await tinyModel(name));
    assert.equal(model.dtype, dtype);
    const layers = Object.entries(await recordedArrays(name)).filter(([key]) => /^(blocks|head)/.test(key));
    assert.equal(layers.length, model.decoder.gated ? 8 : 7);
    for (const [layer, { data }] of layers) assertClose(await probe(model, layer), data, 1e-5, layer);
    await checkWeights(model);
  });
}

Deno.test("rows of a fused or transposed tensor are those of the whole, and never a neighbour's", async () => {
  for (const name of ["gpt2", "phi3"]) {
    using model = await openFolder(await tinyModel(name));
    for (const [tensor, shape] of model.shapes) {
      const whole = await model.read(tensor);
      assert.deepEqual(whole.shape, shape);
      assert.deepEqual(await model.read(tensor, [3, 11]), rowsOf(whole, 3, 11), tensor);
      await assert.rejects(model.read(tensor, [0, shape[0] + 1]), RangeError);
    }
    await assert.rejects(model.read("blocks.0.qNorm.gain"), /has no tensor "blocks.0.qNorm.gain"/);
  }
});

Deno.test("a matrix too large to be read in one piece is transposed whole", async () => {
  const height = 1100;
  const width = 1000;
  const path = join(await copyOfTinyModel("gpt2"), "large.safetensors");
  const data = new Float32Array(height * width).map((_, i) => i);
  await writeSafetensors(path, { w: { data, shape: [height, width] } });
  using file = await SafetensorsFile.open(path);
  const source = {
    name: "w",
    storedShape: [height, width],
    transposed: true,
    rows: [500, 540],
    shape: [40, height],
  } as const;
  const expected = new Float32Array(40 * height).map((_, i) => i % height * width + 500 + Math.floor(i / height));
  assert.deepEqual((await readSource(file, source)).data, expected);
});

Deno.test("shards are listed in the order of their names", async () => {
  using model = await openFolder(await tinyModel("llama2"));
  assert.deepEqual(
    model.files.map((path) => basename(path)),
    [1, 2, 3, 4].map((i) => `model-0000${i}-of-00004.safetensors`),
  );
});

Deno.test("names without the prefix, and the buffers of old checkpoints, change nothing", async () => {
  const buffers = {
    gpt2: ["h.0.attn.bias", "h.1.attn.masked_bias"],
    qwen2: ["layers.0.self_attn.rotary_emb.inv_freq"],
  };
  for (const [name, extra] of Object.entries(buffers)) {
    const folder = await withTensors(name, (tensors) => {
      for (const [key, tensor] of Object.entries(tensors)) {
        delete tensors[key];
        tensors[key.replace(/^(transformer|model)\./, "")] = tensor;
      }
      for (const key of extra) tensors[key] = { data: new Uint8Array(4), shape: [2, 2] };
    });
    using bare = await openFolder(folder);
    using original = await openFolder(await tinyModel(name));
    await assertSameTensors(bare, original);
  }
});

Deno.test("case: tied embeddings may be stored under either name or both", async () => {
  using original = await openFolder(await tinyModel("llama3"));
  assert.ok(original.decoder.tied);
  assert.deepEqual(await original.read("head.weight"), await original.read("embedding"));
  for (const keepEmbedding of [true, false]) {
    const folder = await withTensors("llama3", (tensors) => {
      tensors["lm_head.weight"] = tensors["model.embed_tokens.weight"];
      if (!keepEmbedding) delete tensors["model.embed_tokens.weight"];
    });
    using model = await openFolder(folder);
    await assertSameTensors(model, original);
  }
});

Deno.test("case: a stored head that differs from the embeddings wins over tie_word_embeddings", async () => {
  const folder = await withTensors("llama3", (tensors) => {
    const { data, shape } = tensors["model.embed_tokens.weight"];
    tensors["lm_head.weight"] = { data: (data as Float32Array).with(-1, 7), shape };
  });
  using model = await openFolder(folder);
  assert.equal(model.decoder.tied, false);
  assert.equal((await model.read("head.weight")).data.at(-1), 7);
  assert.notEqual((await model.read("embedding")).data.at(-1), 7);
});

Deno.test("a checkpoint of mixed types has the type of most of its weights", async () => {
  const folder = await withTensors("qwen3", (tensors) => {
    for (const [key, tensor] of Object.entries(tensors)) {
      if (key.includes("_proj")) tensors[key] = { ...tensor, dtype: "F16" };
    }
  });
  using model = await openFolder(folder);
  assert.equal(model.dtype, "f16");
});

Deno.test("weights that were scanned while they were hashed are not read again, unless one is not finite", async () => {
  const scanned = async (folder) => {
    const model = await openFolder(folder);
    await using store = await Store.open(tempFolder(), silent);
    await store.hashFiles(model.files, model.noteScan);
    return model;
  };
  for (const name of ["llama3", "qwen3"]) {
    using intact = await scanned(await tinyModel(name));
    await checkWeights({ ...intact, read: assert.fail, readHalves: assert.fail });
    for (const [value, index] of [[NaN, 0], [-Infinity, 35]]) {
      const damage = (tensors) => tensors["model.layers.0.mlp.up_proj.weight"].data[index] = value;
      using damaged = await scanned(await withTensors(name, damage));
      await assert.rejects(checkWeights(damaged), new RegExp(`up_proj.weight.*holds ${value}`));
    }
  }
});
