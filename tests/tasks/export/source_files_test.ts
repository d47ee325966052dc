import assert from "node:assert/strict";
import { join } from "node:path";
import { range } from "../../../base/array.ts";
import tekkenCases from "../../fixtures/tokenizers/tekken_cases.json" with { type: "json" };
import { withFiles } from "../../support/tokenizers.ts";
import { sentenceFiles } from "./converter_cases.ts";
import { exported, readJsonIn, wideModel } from "./support.ts";

const KEPT = {
  ...sentenceFiles({ Pooling: { pooling_mode: "mean" }, Dense: { in_features: 64 } }),
  "2_Dense/model.safetensors": "the module's weights",
  "config_sentence_transformers.json": {},
  "NOTICE": "notice",
  "USE_POLICY.md": "policy",
  "merges.txt": "a b",
  "tool_parser.py": "pass",
  "assets/deep/logo.png": "image",
  "speech_tokenizer/config.json": {},
};
const LEFT_OUT = [
  ...["README.md", "README_zh.md", ".gitattributes", ".cache/lock", "params.json", "quantize_config.json"],
  ...["consolidated.pth", "model-q4.gguf", "pytorch_model.bin.index.json", "trainer_state.json", "modeling_x.py"],
  ...["assets/Thumbs.db", "original/weights.pth", "original/notes.txt", "onnx/model.onnx", "onnx/config.json"],
];

Deno.test("an export in safetensors keeps the source's small files, but nothing that is about other weights", async () => {
  const leftOut = Object.fromEntries(LEFT_OUT.map((name) => [name, "of the source"]));
  const model = withFiles(await wideModel("qwen3"), { ...KEPT, ...leftOut, "large.txt": "" });
  Deno.truncateSync(join(model, "large.txt"), 2 ** 26);
  const own = [
    "README.md",
    "scores.svg",
    "config.json",
    "model.safetensors",
    "tokenizer.json",
    "tokenizer_config.json",
  ];
  for (const [format, options] of [["hf", { rotation: "none", bits: "w16" }], [undefined, { preset: "fp8" }]]) {
    const { out, result } = await exported(format, { model, ...options });
    assert.deepEqual(Object.keys(result.export.files).sort(), [...Object.keys(KEPT), ...own].sort());
    for (const name of Object.keys(KEPT)) {
      assert.deepEqual(Deno.readFileSync(join(out, name)), Deno.readFileSync(join(model, name)), name);
    }
    assert.doesNotMatch(Deno.readTextFileSync(join(out, "README.md")), /^of the source/);
  }
});

Deno.test("a tokenizer from tekken.json is exported with the files that transformers reads", async () => {
  const model = await wideModel("mistral");
  for (const name of ["tokenizer.json", "tokenizer_config.json"]) Deno.removeSync(join(model, name));
  const vocab = range(256).map((rank) => ({ rank, token_bytes: btoa(String.fromCharCode(rank)) }));
  const config = { ...tekkenCases.config, default_vocab_size: 272, default_num_special_tokens: 16 };
  const special_tokens = ["<unk>", "<s>", "</s>"].map((token_str, rank) => ({ rank, token_str }));
  withFiles(model, { "tekken.json": { config, vocab, special_tokens } });
  const { out, result } = await exported("hf", { model, rotation: "none", bits: "w16" });
  assert("tokenizer.json" in result.export.files && "tekken.json" in result.export.files);
  const { bos_token, eos_token } = await readJsonIn(out, "tokenizer_config.json");
  assert.deepEqual([bos_token, eos_token], ["<s>", "</s>"]);
});
