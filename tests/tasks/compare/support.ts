import assert from "node:assert/strict";
import { join } from "node:path";
import { gguf } from "@huggingface/gguf";
import { silent } from "../../../base/reporter.ts";
import { readGgufHeader } from "../../../formats/gguf.ts";
import { GGML_TYPES } from "../../../models/grids/ggml.ts";
import { compare } from "../../../tasks/compare/compare.ts";
import { READABLE_TYPES, storedBytes } from "../../../tasks/compare/gguf_network.ts";
import { writeGguf } from "../../../tasks/export/gguf/file.ts";
import { exported, newPath, QUICK } from "../export/support.ts";

/** The options under which `compare` reads the windows that `exported` scores. */
export const SAME_TEXT = {
  eval: QUICK.eval,
  seqLen: QUICK.seqLen,
  evalWindows: QUICK.evalWindows,
  device: "cpu",
  store: QUICK.store,
};

/** Rounds to the nearest value in llama.cpp's own types, which needs no calibration. */
export const NEAREST = { weights: "rtn", balance: "off" };

/** The config of a Llama whose widths the blocks of the K and IQ types divide. */
export const LARGE_BLOCKS = { hidden_size: 256, intermediate_size: 256, num_hidden_layers: 3, head_dim: 64 };

const MODULES = ["attn_q", "attn_k", "attn_v", "attn_output", "ffn_gate", "ffn_up", "ffn_down"];

/** The options that give each of ggml's types to one tensor of such a model. */
export const EVERY_TYPE = {
  preset: "q8_0",
  tensorType: GGML_TYPES.map(({ name }, i) =>
    `blk.${Math.floor(i / MODULES.length)}.${MODULES[i % MODULES.length]}=${name}`
  ),
};

export function compared(model, files, options = {}, control = {}) {
  return compare({ ...SAME_TEXT, model, files, ...options }, control);
}

/** Exports a model, and gives the result, its folder, and the path of its first GGUF file. */
export async function exportedGguf(options) {
  const { out, result } = await exported("gguf", options);
  return { out, result, path: join(out, Object.keys(result.export.files).find((name) => name.endsWith(".gguf"))) };
}

export function assertWithin(share, actual, expected, label = "") {
  assert(Math.abs(actual - expected) <= share * Math.abs(expected), `${label} is ${actual}, not ${expected}`);
}

/** Asserts that `compare` gives a file the scores that eval gave its run. */
export function assertScoresOfEval(file, result, share = 1e-3) {
  const { kl, top1, quantized } = result.perplexity["held-out"];
  assert(kl > 1e-4, `A KL of ${kl} tests nothing.`);
  assertWithin(share, file.kl, kl, "KL");
  assertWithin(share, file.perplexity, quantized, "The perplexity");
  assertWithin(share, file.top1, top1, "Top-1");
}

/** Copies a GGUF file after `edit` has changed its typed `metadata`, and its `tensors`: `{ shape, type, bytes }`. */
export async function editedGguf(path, edit) {
  const { version: _version, tensor_count: _tensors, kv_count: _keys, ...metadata } =
    (await gguf(path, { allowLocalFile: true, typedMetadata: true })).typedMetadata;
  const contents = await Deno.readFile(path);
  const tensors = {};
  for (const [name, tensor] of (await readGgufHeader(path)).tensors) {
    const bytes = contents.subarray(tensor.offset, tensor.offset + storedBytes(tensor));
    tensors[name] = { shape: tensor.shape, type: READABLE_TYPES.get(tensor.type), bytes };
  }
  edit({ metadata, tensors });
  const edited = `${newPath()}.gguf`;
  const listed = Object.entries(tensors).map(([name, { bytes, ...rest }]) => ({
    name,
    ...rest,
    pieces: () => [bytes],
  }));
  await writeGguf(edited, { metadata, tensors: listed }, silent.progress());
  return edited;
}
