/** What travels beside the weights of chat models, embedding models and rerankers. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { readSafetensors } from "../../../formats/safetensors.ts";
import { resizedModel } from "../../support/seeded_models.ts";
import { tokenizerIn, withFiles } from "../../support/tokenizers.ts";
import { addedToken, asGemma, sentenceFiles, withTokenizerStyle, wrapTexts } from "./converter_cases.ts";
import { throughGguf } from "./gguf_support.ts";
import { exported, wideModel } from "./support.ts";

const PLAIN = { rotation: "none", bits: "w16", evalWindows: 1 };
const SIZES = { vocab_size: 608, bos_token_id: 1, eos_token_id: 2 };
const [BOS, EOS, END] = [1, 2, 520];
const USER_DEFINED = 4;

/** Exports a model with more `files`. `ggml` and `own` read the keys of the tokenizer and of the architecture. */
async function convert(model, files = {}, options = PLAIN) {
  const file = await throughGguf({ model: withFiles(await model, files), ...options });
  const { metadata } = file;
  const ggml = (key) => metadata[`tokenizer.ggml.${key}`];
  const own = (key) => metadata[`${metadata["general.architecture"]}.${key}`];
  return { ...file, ggml, own, card: Deno.readTextFileSync(join(file.out, "README.md")) };
}

const modelWith = (name, style, edit?) => withTokenizerStyle(wideModel(name, SIZES), style, edit);
const appendingEnd = (name, keys = {}) =>
  withTokenizerStyle(
    wideModel(name, { ...SIZES, ...keys }),
    "qwen2",
    (tokenizer) => wrapTexts(tokenizer, [], ["<|end|>"]),
  );

Deno.test("gguf: a model that writes text gets no end token after its prompt, whatever its tokenizer appends", async () => {
  const { ggml, notes } = await convert(
    modelWith("llama3", "llama3", (tokenizer) => wrapTexts(tokenizer, ["<s>"], ["</s>"])),
  );
  assert.deepEqual(["add_bos_token", "bos_token_id", "add_eos_token", "eos_token_id"].map(ggml), [
    true,
    BOS,
    false,
    EOS,
  ]);
  assert.match(notes, /appends an end token/);
});

Deno.test("gguf: an embedding model gets its pooling, and the very token that its tokenizer appends", async () => {
  const cases = [
    ["qwen3", { pooling_mode_mean_tokens: false, pooling_mode_lasttoken: true }, 3],
    ["llama3", { pooling_mode: "cls" }, 2],
    ["mistral", { pooling_mode_mean_sqrt_len_tokens: true }, 1],
    ["qwen2", {}, 1],
    ["qwen3", { pooling_mode: ["mean", "max"] }, undefined],
    ["qwen3", { pooling_mode_weightedmean_tokens: true }, undefined],
  ];
  for (const [name, Pooling, type] of cases) {
    const { ggml, own, notes, card } = await convert(appendingEnd(name), sentenceFiles({ Pooling, Normalize: {} }));
    assert.deepEqual([own("pooling_type"), ggml("add_eos_token"), ggml("eos_token_id")], [type, true, END]);
    assert.equal(/lacks this model's pooling/.test(notes), type === undefined);
    assert.doesNotMatch(notes, /further modules|prompts/);
    assert.match(card, /\.gguf --embeddings\n/);
  }
});

Deno.test("gguf: what llama.cpp cannot do for an embedding model is named", async () => {
  const files = sentenceFiles({ Pooling: { pooling_mode: "mean", include_prompt: false }, Dense: {} });
  files["config_sentence_transformers.json"] = { prompts: { query: "Query: " } };
  assert.match((await convert(appendingEnd("qwen3"), files)).notes, /such as Dense.*prompts.*pools a prompt's tokens/s);

  const bare = await convert(appendingEnd("qwen3", { architectures: ["Qwen3Model"] }));
  assert.deepEqual([bare.own("pooling_type"), bare.ggml("add_eos_token")], [undefined, true]);
  assert.match(bare.notes, /names no pooling/);

  const { "1_Pooling/config.json": _, ...incomplete } = files;
  await assert.rejects(convert(appendingEnd("qwen3"), incomplete), /names 1_Pooling\/config\.json, which is missing/);
});

Deno.test("a rotation of the stream, which would change an embedding model's vectors, is refused", async () => {
  const model = withFiles(await appendingEnd("qwen3"), sentenceFiles({ Pooling: {} }));
  for (const format of ["gguf", "hf", "compressed-tensors"]) {
    const options = { model, preset: "portable", rotation: "quarot" };
    await assert.rejects(exported(format, options), /embedding model.*use --rotation none/);
  }
});

const RERANK_TEMPLATE = `{% for m in messages %}{{ m.role }}: {{ m.content }}
{% endfor %}{% if add_generation_prompt %}Answer:{% endif %}`;

function reranker(name, LogitScore, files = { "chat_template.jinja": RERANK_TEMPLATE }) {
  const addWords = ({ added_tokens }) => added_tokens.push(addedToken(522, "no"), addedToken(523, "yes"));
  return modelWith(name, "qwen2", addWords).then((model) =>
    withFiles(model, { ...sentenceFiles({ LogitScore }), ...files })
  );
}

Deno.test("gguf: a reranker gets the head's two rows, their labels, rank pooling and its own prompt", async () => {
  const model = await reranker("qwen3", { true_token_id: 523, false_token_id: 522 });
  const { own, metadata, values, card } = await convert(model);
  const head = (await readSafetensors(join(model, "model.safetensors")))["lm_head.weight"].data;
  const row = (token) => [...head.subarray(64 * token, 64 * (token + 1))];
  assert.deepEqual(values("cls.output.weight"), [...row(523), ...row(522)]);
  assert.deepEqual([own("pooling_type"), own("classifier.output_labels")], [4, ["yes", "no"]]);
  assert.equal(metadata["tokenizer.chat_template.rerank"], "query: {query}\ndocument: {document}\n");
  assert.deepEqual(metadata["tokenizer.chat_templates"], ["rerank"]);
  assert.match(card, /\.gguf --reranking\n/);

  const withSettings = await convert(reranker("qwen3", { true_token_id: 523 }), {
    "config_sentence_transformers.json": { prompts: { web: "Judge." }, default_prompt_name: "web" },
    "sentence_bert_config.json": { processing_kwargs: { chat_template: { add_generation_prompt: true } } },
  });
  assert.deepEqual(withSettings.values("cls.output.weight"), [...row(523), ...row(523).fill(0)]);
  const prompt = withSettings.metadata["tokenizer.chat_template.rerank"];
  assert.equal(prompt, "system: Judge.\nquery: {query}\ndocument: {document}\nAnswer:");
});

Deno.test("gguf: a reranker that llama.cpp cannot run as one says so", async () => {
  const { own, names, notes } = await convert(reranker("llama3", { true_token_id: 523 }));
  assert(own("pooling_type") === undefined && !names.includes("cls.output.weight"));
  assert.match(notes, /llama has no head for ranking, so --reranking would give wrong scores/);
  const card = { "README.md": "---\npipeline_tag: text-ranking\n---\n" };
  assert.match((await convert(modelWith("qwen3", "qwen2"), card)).notes, /no modules\.json.*wrong scores/);
  assert.match((await convert(reranker("qwen3", { true_token_id: 523 }, {}))).notes, /no chat template for a query/);
  await assert.rejects(convert(reranker("qwen3", { true_token_id: 608 })), /names a token past the model's 608/);
});

Deno.test("gguf: Gemma's prompts start with BOS although its tokenizer adds none, and Ollama's get only one", async () => {
  const template = "{{ bos_token }}{% for m in messages %}[{{ m.role }}]{{ m.content }}{% endfor %}";
  for (const [name, tokenizerModel] of [["gemma4_text", "gemma4"], ["gemma3_text", "llama"]]) {
    const model = resizedModel(name, { ...SIZES, vocab_size_per_layer_input: 608 });
    const { ggml, out } = await convert(withTokenizerStyle(model, "llama2", asGemma), {
      "chat_template.jinja": template,
    });
    assert.deepEqual(["model", "add_bos_token", "bos_token_id"].map(ggml), [tokenizerModel, true, BOS]);
    assert.match(Deno.readTextFileSync(join(out, "Modelfile")), /TEMPLATE """{{ if \.System }}{{ "\[system\]" }}/);
  }
});

Deno.test("gguf: a word added to SentencePiece has its space, and a note says what llama.cpp cannot match", async () => {
  const addWord = ({ added_tokens }) => added_tokens.push(addedToken(588, "నేను"));
  const model = await modelWith("mistral", "llama2", addWord);
  const tokenizer = await tokenizerIn(model);
  const plain = (text) => tokenizer.encode(text, { special: false });
  // The tokenizer takes the space before the word into the token.
  assert.deepEqual(plain("and నేను"), [...plain("and"), 588]);
  const { ggml, notes } = await convert(model);
  assert.deepEqual([ggml("tokens")[588], ggml("token_type")[588]], [" నేను", USER_DEFINED]);
  assert.match(notes, /space after 1 added tokens/);

  assert.match((await convert(modelWith("mistral", "mistral", addWord))).notes, /space after 2 added tokens/);
  assert.doesNotMatch((await convert(modelWith("mistral", "llama2"))).notes, /space after/);
  assert.doesNotMatch((await convert(modelWith("qwen3", "qwen2", addWord))).notes, /space after/);
});

Deno.test("a template that only the processor has reaches the GGUF file and a checkpoint", async () => {
  const files = { "chat_template.json": { chat_template: RERANK_TEMPLATE } };
  const model = withFiles(await wideModel("mistral"), files);
  assert.equal((await convert(model)).metadata["tokenizer.chat_template"], RERANK_TEMPLATE);
  const { out } = await exported("hf", { model, ...PLAIN });
  assert.deepEqual(JSON.parse(Deno.readTextFileSync(join(out, "chat_template.json"))), files["chat_template.json"]);
});
