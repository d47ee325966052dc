/** `compare` reads each format back as the model that eval scored. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { join } from "node:path";
import { range } from "../../../base/array.ts";
import { readGgufHeader } from "../../../formats/gguf.ts";
import { typed } from "../../../formats/gguf_metadata.ts";
import { FAMILIES } from "../../../models/families/registry.ts";
import { GGML_TYPES } from "../../../models/grids/ggml.ts";
import { editJson } from "../../models/support.ts";
import { resizedModel, SEEDED_MODELS, seededModel, WIDE_DELTA } from "../../support/seeded_models.ts";
import { FAMILY_MODELS, tinyModel } from "../../support/tiny_models.ts";
import { withFiles } from "../../support/tokenizers.ts";
import { exported, readJsonIn, wideModel } from "../export/support.ts";
import {
  assertScoresOfEval,
  assertWithin,
  compared,
  editedGguf,
  EVERY_TYPE,
  exportedGguf,
  LARGE_BLOCKS,
  NEAREST,
} from "./support.ts";

/** Other sizes for the tiny models of some families. */
const SIZES = {
  // llama.cpp has another scale of attention, which the file makes up for in the gain of q's norm.
  gemma3_text: { query_pre_attn_scalar: 7 },
  gemma4_text: { hidden_size_per_layer_input: 64 },
  qwen3_5_text: WIDE_DELTA,
};
const SEEDED = FAMILIES.filter(({ type, gguf }) => gguf && SEEDED_MODELS.includes(type)).map(({ type }) => type);

for (const name of [...FAMILY_MODELS, ...SEEDED]) {
  Deno.test(`a GGUF file of ${name} gets eval's scores`, async () => {
    const model = SEEDED.includes(name) ? await resizedModel(name, SIZES[name] ?? {}) : await wideModel(name);
    const { out, result } = await exportedGguf({ model, preset: "q4_k_m", ...NEAREST });
    const { files, dense } = await compared(model, [out]);
    assertScoresOfEval(files[0], result);
    assertWithin(1e-6, dense.perplexity, result.perplexity["held-out"].dense);
  });
}

Deno.test("those are all of llama.cpp's architectures that have a family of their own", () => {
  const tested = FAMILIES.filter(({ type }) => ["llama", ...FAMILY_MODELS, ...SEEDED].includes(type));
  const namesIn = (families) => new Set(families.flatMap(({ gguf }) => gguf?.name ?? []));
  assert.deepEqual(namesIn(tested), namesIn(FAMILIES));
});

Deno.test("a file with every one of ggml's types that we write gets eval's scores", async () => {
  const model = await wideModel("llama3", LARGE_BLOCKS);
  const { path, result } = await exportedGguf({ model, ...EVERY_TYPE, ...NEAREST });
  const types = new Set([...(await readGgufHeader(path)).tensors.values()].map(({ type }) => type));
  assert.deepEqual(GGML_TYPES.filter(({ number }) => !types.has(number)), []);
  assertScoresOfEval((await compared(model, [path])).files[0], result);
});

/** Replaces some tensors by one that has their rows, or the rows of each of their experts, one after the other. */
function fuse(tensors, name, partNames) {
  const parts = partNames.map((part) => tensors[part]);
  const [{ type, shape }] = parts;
  const experts = shape.length > 2 ? shape[0] : 1;
  const ofExpert = ({ bytes }, e) => bytes.subarray(e * bytes.length / experts, (e + 1) * bytes.length / experts);
  const bytes = Buffer.concat(range(experts).flatMap((expert) => parts.map((part) => ofExpert(part, expert))));
  const rows = parts.reduce((sum, part) => sum + part.shape.at(-2), 0);
  partNames.forEach((part) => delete tensors[part]);
  tensors[name] = { type, shape: shape.with(-2, rows), bytes };
}

Deno.test("fused tensors, a padded vocabulary and a drafter's block change no score", async () => {
  const model = await seededModel("mixtral");
  const { path } = await exportedGguf({ model, rotation: "none", weights: "rtn", bits: "w8", groupSize: 32 });
  const converted = await editedGguf(path, ({ metadata, tensors }) => {
    const blocks = metadata["llama.block_count"].value;
    for (const block of range(blocks)) {
      const named = (module) => `blk.${block}.${module}.weight`;
      fuse(tensors, named("attn_qkv"), ["attn_q", "attn_k", "attn_v"].map(named));
      fuse(tensors, named("ffn_gate_up_exps"), ["ffn_gate_exps", "ffn_up_exps"].map(named));
    }
    tensors.padding = tensors["token_embd.weight"];
    fuse(tensors, "padded", ["token_embd.weight", "padding"]);
    fuse(tensors, "token_embd.weight", ["padded"]);
    tensors[`blk.${blocks}.nextn.eh_proj.weight`] = tensors["output_norm.weight"];
    metadata["llama.block_count"] = typed.count(blocks + 1);
    metadata["llama.nextn_predict_layers"] = typed.count(1);
  });
  const [ours, theirs] = (await compared(model, [path, converted])).files;
  assert(ours.kl > 0);
  assert.deepEqual(theirs.texts, ours.texts);
});

Deno.test("a tied model's file may have a head of its own, and may lack the last token ids", async () => {
  const model = await wideModel("qwen2", { tie_word_embeddings: true, vocab_size: 320 });
  const { path } = await exportedGguf({ model, rotation: "none", bits: "w16" });
  const withZeroHead = await editedGguf(path, ({ tensors }) => {
    const table = tensors["token_embd.weight"];
    tensors["output.weight"] = { ...table, bytes: new Uint8Array(table.bytes.length) };
  });
  const trimmed = await editedGguf(path, ({ tensors }) => {
    const table = tensors["token_embd.weight"];
    table.shape = table.shape.with(0, 300);
    table.bytes = table.bytes.subarray(0, table.bytes.length / 320 * 300);
  });
  const { files } = await compared(model, [path, withZeroHead, trimmed]);
  assert.deepEqual([files[0].kl < 1e-5, files[2].kl < 1e-5], [true, true]);
  assertWithin(1e-6, files[1].perplexity, 320);
  assert.match(files[1].notes.join(), /hardly agrees/);
});

const INTEGERS = { rotation: "quarot", online: "none", weights: "rtn", clip: 1, headClip: 1, downClip: 1 };

const FOLDERS = [
  ["compressed-tensors", { ...INTEGERS, bits: "w4", groupSize: 32 }, /^$/],
  ["compressed-tensors", { ...INTEGERS, bits: "w4a6", clipTails: false }, /activations to 6-bit integers/],
  ["compressed-tensors", { preset: "nvfp4", ...NEAREST }, /activations to NVFP4/],
  ["compressed-tensors", { preset: "mxfp4", ...NEAREST }, /activations to MXFP4/],
  ["compressed-tensors", { preset: "fp8", ...NEAREST }, /activations to FP8/],
  ["onnx", { rotation: "quarot", weights: "rtn", bits: "w4kv8" }, /^$/],
];

for (const [format, options, note] of FOLDERS) {
  Deno.test(`an export as ${format} with ${options.preset ?? options.bits} gets eval's scores`, async () => {
    const model = await wideModel("llama3", { dtype: "float32" });
    const { out, result } = await exported(format, { model, ...options });
    const { files: [file, ...others] } = await compared(model, [out]);
    // A difference in the last bit can take an activation to another level.
    assertScoresOfEval(file, result, 0.03);
    assert.match(file.notes.join(), note);
    assert.deepEqual(others, []);
  });
}

Deno.test("a rotated checkpoint loses nothing, and an unknown quantizer of activations is said to be left out", async () => {
  const model = await tinyModel("gpt2");
  const { out } = await exported("hf", { model, rotation: "quarot", online: "none" });
  assert((await compared(model, [out])).files[0].kl < 1e-6);

  const llama = await wideModel("llama3", { dtype: "float32" });
  const fp8 = await exported("compressed-tensors", { model: llama, preset: "fp8", ...NEAREST });
  const { quantization_config: quantization } = await readJsonIn(fp8.out, "config.json");
  quantization.config_groups.group_0.input_activations.strategy = "tensor";
  await editJson(join(fp8.out, "config.json"), { quantization_config: quantization });
  const [file] = (await compared(llama, [fp8.out])).files;
  assert.match(file.notes.join(), /^Only its weights are scored/);
  assert(file.kl < fp8.result.perplexity["held-out"].kl);
});

Deno.test("each size of a ladder of MLX folders gets eval's scores", async () => {
  const model = await wideModel("qwen3");
  const { out } = await exported("mlx", { model, preset: "mlx8,mlx3", ...NEAREST });
  const { files } = await compared(model, [out]);
  assert.equal(files.length, 2);
  for (const [index, preset] of ["mlx3", "mlx8"].entries()) {
    assertScoresOfEval(files[index], (await exported("mlx", { model, preset, ...NEAREST })).result, 0.01);
  }
});

Deno.test("a folder stands for an ONNX export in its sub-folder, and not for a module of sentence-transformers", async () => {
  const model = await wideModel("llama3", { dtype: "float32", num_hidden_layers: 1 });
  const options = { model, ...NEAREST, rotation: "none", bits: "w4" };
  const { out } = await exported("onnx", options);
  await exported("compressed-tensors", options, out);
  withFiles(out, { "2_Dense/config.json": {}, "2_Dense/model.safetensors": "" });
  const { path } = await exportedGguf(options);
  const { files, plot } = await compared(model, [out, path], { out: `${out}.svg` });
  assert.deepEqual(files.map(({ format }) => format).sort(), ["gguf", "onnx", "safetensors"]);
  // The legend has no path, and a name for the file that is in no folder.
  const texts = Deno.readTextFileSync(plot).match(/(?<=>)[^<]+(?=<\/text)/g).filter((text) =>
    !text.includes("Against")
  );
  assert(texts.includes("other files") && !texts.some((text) => text.startsWith("/")), texts.join());
});
