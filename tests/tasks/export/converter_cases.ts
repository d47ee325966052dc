/** The tiny checkpoints that both thinquant and llama.cpp's converter turn into GGUF files. */
import { cpSync } from "node:fs";
import { join } from "node:path";
import { readSafetensors, writeSafetensors } from "../../../formats/safetensors.ts";
import { configText } from "../../../tasks/export/config_file.ts";
import { resizedModel, seededTensor, variantModel } from "../../support/seeded_models.ts";
import { MODEL_FIXTURES } from "../../support/tiny_models.ts";
import { withFiles } from "../../support/tokenizers.ts";
import { readJsonIn, wideModel } from "./support.ts";

/** More ids than any of the tests' tokenizers has, so that the last ones are padding. */
const PADDED = { vocab_size: 608, bos_token_id: 1, eos_token_id: 2 };

/** Gives a model one of the tests' tokenizers, after `edit` has changed its two files in place. */
export async function withTokenizerStyle(model, style, edit = (_definition, _config) => {}) {
  const folder = join(MODEL_FIXTURES, "../tokenizers", style);
  const definition = await readJsonIn(folder, "tokenizer.json");
  const { add_bos_token: _, ...config } = await readJsonIn(folder, "tokenizer_config.json");
  Object.assign(config, { unk_token: "<unk>", pad_token: "<|end|>" });
  edit(definition, config);
  return withFiles(await model, { "tokenizer.json": definition, "tokenizer_config.json": config });
}

/** An entry of `added_tokens` as `add_tokens` makes it. */
export const addedToken = (id, content, flags = {}) => (
  { id, content, single_word: false, lstrip: false, rstrip: false, normalized: true, special: false, ...flags }
);

/** Gemma's tokenizer puts neither a space nor, in Gemma 4, BOS before a text. */
export function asGemma(definition) {
  definition.normalizer = definition.normalizer.normalizers[1];
  definition.post_processor = null;
}

/** Adds a drafter to a Qwen3.5 model, with a block like its first one with full attention. */
export async function withDrafter(model) {
  const folder = await model;
  const config = await readJsonIn(folder, "config.json");
  const text = config.text_config ?? config;
  const tensors = await readSafetensors(join(folder, "model.safetensors"));
  const hidden = text.hidden_size;
  const shapes = { "fc.weight": [hidden, 2 * hidden] };
  for (const norm of ["norm", "pre_fc_norm_embedding", "pre_fc_norm_hidden"]) shapes[`${norm}.weight`] = [hidden];
  for (const [name, { shape }] of Object.entries(tensors)) {
    const [, inBlock] = name.split(`.layers.${text.layer_types.indexOf("full_attention")}.`);
    if (inBlock) shapes[`layers.0.${inBlock}`] = shape;
  }
  for (const [name, shape] of Object.entries(shapes)) tensors[`mtp.${name}`] = seededTensor(`mtp.${name}`, shape);
  await writeSafetensors(join(folder, "model.safetensors"), tensors);
  text.mtp_num_hidden_layers = 1;
  const original = Deno.readTextFileSync(join(folder, "config.json"));
  return withFiles(folder, { "config.json": configText(config, original) });
}

/** The files by which sentence-transformers describes a model with these modules, each with its config. */
export function sentenceFiles(configs) {
  const folderOf = (kind, index) => `${index + 1}_${kind}`;
  const modules = Object.keys(configs).map((kind, index) => ({ path: folderOf(kind, index), type: `st.${kind}` }));
  const files = Object.entries(configs).map((
    [kind, config],
    index,
  ) => [`${folderOf(kind, index)}/config.json`, config]);
  return { "modules.json": [{ path: "", type: "st.Transformer" }, ...modules], ...Object.fromEntries(files) };
}

/** Makes a tokenizer put the tokens `before` and `after` around every text. */
export function wrapTexts(definition, before, after) {
  const special = (id) => ({ SpecialToken: { id, type_id: 0 } });
  const sequence = (id) => ({ Sequence: { id, type_id: 0 } });
  const tokens = definition.added_tokens.map((
    { id, content },
  ) => [content, { id: content, ids: [id], tokens: [content] }]);
  definition.post_processor = {
    type: "TemplateProcessing",
    single: [...before.map(special), sequence("A"), ...after.map(special)],
    pair: [sequence("A"), sequence("B")],
    special_tokens: Object.fromEntries(tokens),
  };
}

const wide = (name, style, edit?, keys?) => () =>
  withTokenizerStyle(wideModel(name, { ...PADDED, ...keys }), style, edit);
const seeded = (name, style, edit?, sizes = PADDED) => () => withTokenizerStyle(resizedModel(name, sizes), style, edit);
const drafting = (name) => () => withDrafter(seeded(name, "qwen2")());
const having = (make, files) => async () => withFiles(await make(), files);

/** The RoPE of the published gpt-oss, in small. */
export const UNTRUNCATED_YARN = { rope_type: "yarn", factor: 4, original_max_position_embeddings: 32, truncate: false };

const CARD = "---\nlicense: mit\nlanguage: [en, fr]\npipeline_tag: text-generation\n---\n";
const PAIR_TEMPLATE = "{% for m in messages %}<{{ m.role }}>{{ m.content }}{% endfor %}";

/** A function that makes each checkpoint, by the name of its folder. */
export const CONVERTER_CASES = {
  // The converter reads the context from a key that only older configs have.
  "gpt2": wide("gpt2", "gpt2", (_, config) => config.clean_up_tokenization_spaces = false, {
    n_ctx: 128,
    n_positions: 128,
  }),
  "llama2": wide("llama2", "llama2"),
  "Llama-3.1-mini-Instruct-v2": having(
    wide("llama3", "llama3", (definition) => {
      definition.added_tokens.push(addedToken(522, "<|fim_prefix|>"));
    }),
    { "README.md": CARD, "chat_template.jinja": PAIR_TEMPLATE, "generation_config.json": { top_k: 20 } },
  ),
  "mistral": wide("mistral", "mistral", undefined, { eos_token_id: [2, 586] }),
  "qwen2": wide("rope-yarn", "qwen2"),
  "qwen3": wide("qwen3", "qwen2"),
  "phi": wide("phi3", "llama2"),
  "smollm3": seeded("smollm3", "llama3"),
  "granite": seeded("granite", "smollm2"),
  "granitemoe": seeded("granitemoe", "smollm2"),
  "glm4_moe": seeded("glm4_moe", "llama3", (definition) => {
    const names = ["<|endoftext|>", "[gMASK]", "<|user|>", "<|observation|>"];
    definition.added_tokens.push(...names.map((name, i) => addedToken(522 + i, name, { special: true })));
  }, { ...PADDED, eos_token_id: [522, 524, 525], num_nextn_predict_layers: 0 }),
  "olmo2": seeded("olmo2", "gpt2"),
  "olmo3": seeded("olmo3", "granite4"),
  "ministral3": seeded("ministral3", "tekken"),
  "qwen3_vl": seeded("qwen3_vl_text", "qwen2"),
  "qwen3_vl_moe": seeded("qwen3_vl_moe_text", "qwen2"),
  "gemma4_unified": having(seeded("gemma4_unified-nested", "llama2", asGemma, { ...PADDED, vocab_size: 588 }), {
    "generation_config.json": { suppress_tokens: [586, 587] },
  }),
  "gemma3": seeded("gemma3_text", "llama2", asGemma),
  "gemma4": seeded("gemma4_text", "llama2", (definition) => {
    asGemma(definition);
    definition.added_tokens.push(addedToken(588, "<|channel>", { special: true }));
  }, { ...PADDED, vocab_size: 589, vocab_size_per_layer_input: 589 }),
  "mixtral": seeded("mixtral", "llama2"),
  "qwen3_moe": seeded("qwen3_moe", "qwen2"),
  "gpt_oss": seeded("gpt_oss", "gpt-oss", undefined, { ...PADDED, rope_parameters: UNTRUNCATED_YARN }),
  "deepseek_v3": seeded("deepseek_v3", "deepseek", undefined, { ...PADDED, scoring_func: "sigmoid" }),
  "qwen3_5": drafting("qwen3_5_text"),
  "qwen3_5_moe": drafting("qwen3_5_moe_text"),
  "granitemoehybrid": seeded("granitemoehybrid", "smollm2"),
  "granite4-dense": () => withTokenizerStyle(variantModel("granite4-attention", PADDED), "smollm2"),
  "nemotron_h_moe": seeded("nemotron_h", "llama3"),
  "nemotron_h": () => withTokenizerStyle(variantModel("nemotron_h-dense", PADDED), "llama3"),
  "lfm2": seeded("lfm2", "llama3"),
  "lfm2_moe": seeded("lfm2_moe", "llama3"),
  "embedder": having(
    wide("qwen3", "qwen2", (definition) => wrapTexts(definition, [], ["<|end|>"])),
    sentenceFiles({ Pooling: { pooling_mode_lasttoken: true } }),
  ),
  "qwen3-reranker": having(
    wide("qwen3", "qwen2", (definition) => definition.added_tokens.push(addedToken(522, "yes"), addedToken(523, "no"))),
    {
      ...sentenceFiles({ LogitScore: { true_token_id: 522, false_token_id: 523 } }),
      "chat_template.jinja": PAIR_TEMPLATE,
    },
  ),
};

/** Makes a case's checkpoint in a folder of the case's name under `parent`, and gives that folder. */
export async function writeConverterCase(name, parent) {
  const folder = join(parent, name);
  cpSync(await CONVERTER_CASES[name](), folder, { recursive: true });
  return folder;
}
