import assert from "node:assert/strict";
import { basename, join } from "node:path";
import { gguf } from "@huggingface/gguf";
import { nameParts, roundedCount } from "../../../tasks/export/gguf/model_name.ts";
import { withFiles } from "../../support/tokenizers.ts";
import { throughGguf } from "./gguf_support.ts";
import { exported, newPath, scratch, wideModel } from "./support.ts";

const UNQUANTIZED = { rotation: "none", bits: "w16" };
const COMMIT = "0123456789abcdef0123456789abcdef01234567";

Deno.test("gguf: a model's name is taken apart as gguf-py does", () => {
  const cases = [
    ["Mixtral-8x7B-Instruct-v0.1", 47e9, "Mixtral", "8x7B", "Instruct", "v0.1"],
    ["Meta-Llama-3.1-8B", 8e9, "Meta-Llama-3.1", "8B"],
    ["Phi-3-mini-128k-instruct", 3.8e9, "Phi-3", "mini", "128k-instruct"],
    ["Qwen3-30B-A3B-Thinking-2507", 30e9, "Qwen3", "30B-A3B", "Thinking", "2507"],
    ["bloom-7b1-petals", 7e9, "bloom", "7.1B", "petals"],
    ["gemma-3-1b-it-bf16", 1e9, "gemma-3", "1B", "it"],
    ["DeepSeek-V3", 671e9, "DeepSeek", undefined, undefined, "V3"],
    ["gpt2", 124e6],
  ];
  for (const [name, weights, ...expected] of cases) {
    const { basename, sizeLabel, finetune, version } = nameParts(name, weights);
    assert.deepEqual([basename, sizeLabel, finetune, version], [0, 1, 2, 3].map((i) => expected[i]), name);
  }
  assert.deepEqual([124e6, 1.71e9, 400].map(roundedCount), ["124M", "1.7B", "0.40K"]);
});

Deno.test("gguf: the file names its source, licence and publisher, and no local path", async () => {
  const card = "---\nlicense: other\nlicense_name: tiny\nlicense_link: LICENSE\nlanguage: [en, no]\n---\n";
  const snapshots = join(newPath(), "models--maker--Tiny-Chat-v2", "snapshots");
  Deno.mkdirSync(snapshots, { recursive: true });
  const model = join(snapshots, COMMIT);
  Deno.renameSync(withFiles(await wideModel("llama3"), { "README.md": card }), model);
  const { out, metadata } = await throughGguf({ model, ...UNQUANTIZED, repo: "me/Tiny-GGUF" });
  const expected = {
    type: "model",
    name: "Tiny-Chat-v2",
    basename: "Tiny",
    finetune: "Chat",
    version: "v2",
    quantized_by: "me",
    repo_url: "https://huggingface.co/me/Tiny-GGUF",
    license: "other",
    "license.name": "tiny",
    "license.link": `https://huggingface.co/maker/Tiny-Chat-v2/blob/${COMMIT}/LICENSE`,
    languages: ["en", "no"],
    "base_model.count": 1,
    "base_model.0.organization": "maker",
    "base_model.0.repo_url": "https://huggingface.co/maker/Tiny-Chat-v2",
    "base_model.0.url": `https://huggingface.co/maker/Tiny-Chat-v2/tree/${COMMIT}`,
  };
  for (const [key, value] of Object.entries(expected)) assert.deepEqual(metadata[`general.${key}`], value, key);
  assert(!Object.values(metadata).join().includes(scratch));
  const [, file] = /^FROM \.\/(Tiny-Chat-v2-B?F\d\d\.gguf)\n/.exec(Deno.readTextFileSync(join(out, "Modelfile")));
  assert(Deno.statSync(join(out, file)).isFile);
  assert.match(Deno.readTextFileSync(join(out, "README.md")), /llama-server -hf me\/Tiny-GGUF:B?F\d\d\n/);
});

/** The GGUF files of an export in order, each with its size, its metadata, and its tensors' names and bytes. */
async function filesOf(options) {
  const { out, result } = await exported("gguf", options);
  const names = Object.keys(result.export.files).filter((name) => name.endsWith(".gguf")).sort();
  const files = await Array.fromAsync(names, async (name) => {
    const { metadata, tensorInfos, tensorDataOffset } = await gguf(join(out, name), { allowLocalFile: true });
    const bytes = Deno.readFileSync(join(out, name));
    const data = [...bytes.subarray(Number(tensorDataOffset))];
    return { name, size: bytes.length, metadata, tensors: tensorInfos.map(({ name }) => name), data };
  });
  return { files, notes: result.export.notes.join("\n") };
}

Deno.test("gguf: --split-size gives llama.cpp's numbered files, which hold the tensors of the whole file", async () => {
  const options = { model: await wideModel("llama3"), rotation: "none", bits: "w4", weights: "rtn" };
  const stem = `${basename(options.model)}-Q4_0`;
  const { files: [whole, ...others] } = await filesOf({ ...options, splitSize: "1GB" });
  assert.deepEqual([whole.name, others], [`${stem}.gguf`, []]);

  const { files, notes } = await filesOf({ ...options, splitSize: "45KB" });
  assert(files.length > 2);
  for (const [index, { name, size, metadata }] of files.entries()) {
    assert.equal(name, `${stem}-0000${index + 1}-of-0000${files.length}.gguf`);
    assert(size <= 45_000, `${name} has ${size} bytes`);
    const split = ["no", "count", "tensors.count"].map((key) => metadata[`split.${key}`]);
    assert.deepEqual(split, [index, files.length, whole.tensors.length]);
    assert.equal("tokenizer.ggml.tokens" in metadata, index === 0);
  }
  assert.deepEqual(files.flatMap(({ tensors }) => tensors), whole.tensors);
  assert.deepEqual(files.flatMap(({ data }) => data), whole.data);
  assert.doesNotMatch(notes, /split/);

  assert.match((await filesOf({ ...options, splitSize: "30KB" })).notes, /A tensor cannot be split/);
  await assert.rejects(filesOf({ ...options, splitSize: "1KB" }), /--split-size .* too small.* tokenizer/);
});
