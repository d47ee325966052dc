/** Compares our GGUF files with what tests/oracle/gguf_converter.py recorded from llama.cpp's own converter. */
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { isDeepStrictEqual } from "node:util";
import { sumOf } from "../../../base/array.ts";
import { projectFile } from "../../support/cli.ts";
import { CONVERTER_CASES, writeConverterCase } from "./converter_cases.ts";
import { throughGguf } from "./gguf_support.ts";
import { readJsonIn, scratch } from "./support.ts";

/**
 * Every difference, with its reason. `only` says which file alone has the key, `cases` limits the rule to some cases,
 * and `ours` and `theirs` are the values that it holds for. An architecture's keys start with `*`.
 */
const EXPLAINED = [
  // The converter leaves these to llama.cpp's defaults. We state them, so that they cannot depend on a default.
  { key: /^\*\.(vocab_size|attention\.(key|value)_length|rope\.dimension_count)$/, only: "ours" },
  { key: /^\*\.rope\.scaling\.type$/, only: "ours", ours: "none" },
  { key: /^\*\.rope\.scaling\.type$/, only: "ours", ours: "longrope", cases: ["phi"] },
  { key: /^\*\.rope\.scaling\.attn_factor$/, only: "ours", ours: 1 },
  { key: /^\*\.attention\.head_count_kv$/, only: "ours", cases: ["gpt2"] },
  { key: /^\*\.expert_feed_forward_length$/, only: "ours", cases: ["mixtral", "granitemoe"] },
  { key: /^\*\.nextn_predict_layers$/, only: "theirs", theirs: 0 },
  { key: /^tokenizer\.ggml\.add_(bos|eos)_token$/, only: "ours", ours: false },
  { key: /^tokenizer\.ggml\.add_bos_token$/, only: "ours", ours: true, cases: ["gemma3"] },
  { key: /^tokenizer\.ggml\.add_space_prefix$/, only: "ours", ours: true },
  { key: /^\*\.final_logit_softcapping$/, only: "ours", ours: 0 },
  // Without this key llama.cpp takes the other layers' base, and we refuse an OLMo 3 that has another.
  { key: /^\*\.rope\.freq_base_swa$/, only: "theirs", cases: ["olmo3"] },
  // Each of these cancels YaRN's amplitude. Ours also holds for a model whose `mscale` is not 1.
  { key: /^\*\.rope\.scaling\.attn_factor$/, only: "ours", cases: ["ministral3"] },
  { key: /^\*\.rope\.scaling\.yarn_log_multiplier$/, only: "theirs", cases: ["ministral3"] },
  // Both forms say the same. llama.cpp 9222 reads only ours of the last three.
  { key: /^\*\.attention\.head_count_kv$/, ours: [1, 1, 1, 1], cases: ["gemma4"] },
  { key: /^\*\.attention\.head_count_kv$/, ours: [2, 2, 2, 2], cases: ["gemma4_unified"] },
  { key: /^\*\.attention\.sliding_window_pattern$/, ours: 2, cases: ["olmo3"] },
  { key: /^\*\.attention\.recurrent_layers$/, only: "theirs" },
  { key: /^\*\.full_attention_interval$/, ours: 2 },
  // The converter fuses these layers, which have types of their own in our files. llama.cpp takes both forms.
  { key: /^blk\.0\.(attn_qkv|attn_gate|ssm_alpha|ssm_beta)\.weight$/, only: "ours", cases: ["qwen3_5"] },
  { key: /^blk\.0\.(attn_qkv_gate|ssm_beta_alpha)\.weight$/, only: "theirs", cases: ["qwen3_5"] },
  // We refuse any other pattern than the one that llama.cpp assumes without this key.
  { key: /^\*\.attention\.rope_pattern$/, only: "theirs", cases: ["smollm3"] },
  // llama.cpp reads none of these in these models: they have no RoPE, no Mamba-2 layer, or no experts.
  {
    key: /^\*\.rope\.(freq_base|dimension_count|scaling\.finetuned)$/,
    only: "theirs",
    cases: ["granitemoehybrid", "nemotron_h", "nemotron_h_moe"],
  },
  { key: /^\*\.(ssm\.|expert_)/, only: "theirs", cases: ["granite4-dense"] },
  { key: /^\*\.attention\.head_count_kv$/, ours: 1, theirs: [1, 1], cases: ["granite4-dense"] },
  // These state what llama.cpp assumes of these architectures, or what it finds under another key.
  { key: /^\*\.expert_(group_count|group_used_count|weights_norm|weights_scale)$/, only: "ours", cases: ["lfm2_moe"] },
  { key: /^\*\.expert_gating_func$/, only: "ours", cases: ["nemotron_h_moe"] },
  { key: /^\*\.expert_feed_forward_length$/, only: "ours", cases: ["granitemoehybrid"] },
  { key: /^\*\.attention\.layer_norm_rms_epsilon$/, only: "ours", cases: ["nemotron_h", "nemotron_h_moe"] },
  // The converter assumes the sizes of the published models: a period of 6, and an MLP of four times the width.
  { key: /^\*\.attention\.sliding_window_pattern$/, only: "ours", ours: 2, cases: ["gemma3"] },
  { key: /^\*\.feed_forward_length$/, ours: 96, cases: ["gpt2"] },
  // The converter copies a key that the model does not use. Ours is the width of the shared expert.
  { key: /^\*\.feed_forward_length$/, ours: 64, cases: ["qwen3_5_moe"] },
  // llama.cpp applies no sliding window in these architectures, so it is right only up to the window's length.
  { key: /^\*\.context_length$/, ours: 64, cases: ["mistral", "phi", "qwen2"] },
  { key: /^\*\.attention\.sliding_window$/, only: "theirs", cases: ["phi"] },
  // The converter loses the ends of a reply when the config lists several.
  { key: /^tokenizer\.ggml\.eot_token_id$/, only: "ours", ours: 586, cases: ["mistral"] },
  // The two end tokens have each other's keys. llama.cpp stops at both alike.
  { key: /^tokenizer\.ggml\.eo[mt]_token_id$/, cases: ["glm4_moe"] },
  // The converter's scores are those of tokenizer.model. Ours are the ranks of the merges that transformers applies.
  { key: /^tokenizer\.ggml\.scores$/, cases: ["gemma3", "llama2", "mistral", "mixtral", "phi"] },
  // The converter makes <unk> a control token for Phi-3 alone. llama.cpp matches and hides both types alike.
  {
    key: /^tokenizer\.ggml\.token_type$/,
    cases: ["phi"],
    ours: [[2, 1], [3, 2], [1, 327], [6, 256], [3, 1], [4, 1], [5, 20]],
  },
  // The converter has one fixed prompt for every reranker, and drops the head that our scores were measured with.
  { key: /^tokenizer\.chat_template\.rerank$/, ours: "<query>{query}<document>{document}" },
  { key: /^output\.weight$/, only: "ours", cases: ["qwen3-reranker"] },
  { key: /^general\.size_label$/, cases: ["qwen3-reranker"] },
  // We keep the name's spelling, because llama.cpp's tokenizer looks for "phi-3" in it. The converter makes a title.
  { key: /^general\.name$/ },
  { key: /^general\.quantized_by$/, only: "ours" },
  // The converter takes the task only from a model card. Without one, we take it from sentence-transformers' modules.
  { key: /^general\.tags$/, only: "ours", cases: ["embedder", "qwen3-reranker"] },
  // The script asks the converter for f32, and keeps it from looking up a pre-tokenizer that it cannot know.
  { key: /^general\.file_type$/ },
  { key: /^tokenizer\.ggml\.pre$/, theirs: "unknown" },
];

/** The function `summary` of the script. */
function summary(value) {
  if (!Array.isArray(value) || value.length <= 16) return value;
  if (typeof value[0] === "string" || value.some((item) => item < 0)) {
    return createHash("sha256").update(value.join("\n")).digest("hex").slice(0, 16);
  }
  const runs = [];
  for (const item of value) {
    if (runs.at(-1)?.[0] === item) runs.at(-1)[1]++;
    else runs.push([item, 1]);
  }
  return runs;
}

function checksum(values) {
  return sumOf(values.map((value, i) => value * Math.sin(i + 1)), Number) / Math.sqrt(sumOf(values, (x) => x * x));
}

/** Our file's metadata and tensors in the fixture's form. */
async function describeOurs(name) {
  const model = await writeConverterCase(name, scratch);
  const { metadata, shapes, values } = await throughGguf({ model, rotation: "none", bits: "w16", evalWindows: 1 });
  const keys = Object.entries(metadata).filter(([key]) => key.includes("."));
  const tensors = Object.entries(shapes).map(([name, shape]) => [name, [shape.join("x"), checksum(values(name))]]);
  return {
    metadata: Object.fromEntries(keys.map(([key, value]) => [key, summary(value)])),
    tensors: Object.fromEntries(tensors),
  };
}

/** Our tables are f16 where the converter's are f32, which moves a checksum a little. */
const isSameTensor = (ours, theirs) => ours?.[0] === theirs?.[0] && Math.abs(ours[1] - theirs[1]) < 2e-3;

function differencesOf(ours, theirs) {
  const prefix = `${theirs.metadata["general.architecture"]}.`;
  return [["metadata", isDeepStrictEqual], ["tensors", isSameTensor]].flatMap(([part, isSame]) =>
    Object.keys({ ...ours[part], ...theirs[part] })
      .filter((key) => !isSame(ours[part][key], theirs[part][key]))
      .map((key) => ({
        key: key.startsWith(prefix) ? `*.${key.slice(prefix.length)}` : key,
        ours: ours[part][key],
        theirs: theirs[part][key],
      }))
  );
}

function explains(rule, name, { key, ours, theirs }) {
  const only = theirs === undefined ? "ours" : ours === undefined ? "theirs" : undefined;
  const hasValues = isDeepStrictEqual([rule.ours ?? ours, rule.theirs ?? theirs], [ours, theirs]);
  return rule.key.test(key) && rule.only === only && (rule.cases?.includes(name) ?? true) && hasValues;
}

const unusedRules = new Set(EXPLAINED);

for (const name of Object.keys(CONVERTER_CASES)) {
  Deno.test(`gguf: ${name} is as llama.cpp's converter writes it, or differs for a known reason`, async () => {
    const theirs = await readJsonIn(projectFile("tests/fixtures/gguf_converter"), `${name}.json`);
    const unexplained = [];
    for (const difference of differencesOf(await describeOurs(name), theirs)) {
      const rule = EXPLAINED.find((rule) => explains(rule, name, difference));
      if (rule) unusedRules.delete(rule);
      else unexplained.push(JSON.stringify(difference));
    }
    assert.equal(unexplained.length, 0, unexplained.join("\n"));
  });
}

Deno.test("the cases above have needed every reason", () => {
  assert.deepEqual([...unusedRules], []);
});
