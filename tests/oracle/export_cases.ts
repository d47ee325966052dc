/**
 * Exports tiny models of every family in every format, for export_consumers.py and export_transformers_js.mjs to judge.
 *
 *     deno run -A --no-check tests/oracle/export_cases.ts FOLDER [PATTERN]
 *
 * Beside each export, NAME.safetensors holds some tokens and the logits that eval's network gives them.
 */
import { join } from "node:path";
import { writeSafetensors } from "../../formats/safetensors.ts";
import { resizedModel, SEEDED_MODELS, seededModel, WIDE_DELTA } from "../support/seeded_models.ts";
import { copyOfTinyModel, FAMILY_MODELS, TINY_MODELS } from "../support/tiny_models.ts";
import { exported, scoredLogits, TOKENS, wideModel, withTokenizer, writeText } from "../tasks/export/support.ts";

const [folder, pattern = ""] = Deno.args;
await Deno.mkdir(folder, { recursive: true });
const text = writeText(folder, "text");

const FAMILIES = [...FAMILY_MODELS, "llama-biased"];
const LINEAR = FAMILIES.filter((name) => name !== "gpt2");
const PORTABLE = { preset: "portable" };
const ROTATED = { ...PORTABLE, rotation: "quarot" };
const VARIED = [["w3", { bits: "w3" }], ["w8", { bits: "w8" }], ["rows", { groupSize: null }]];
const ASYMMETRIC = [3, 4, 8].map((bits) => [`w${bits}-asymmetric`, { bits: `w${bits}`, asymmetricWeights: true }]);
const varied = (variants) => variants.map(([label, options]) => [label, ["llama3"], { ...ROTATED, ...options }]);
const TYPES = SEEDED_MODELS.filter((name) => !name.includes("-"));
const NESTED = ["gemma3-nested", "mistral3-nested"];
const PACKED = [...TYPES, ...NESTED, "qwen3_5_moe-stacked"];
const UNROUTED = TYPES.filter((name) => !/moe|mixtral/.test(name));
const CASES = {
  hf: [["rotated", FAMILIES, { online: "none" }], ["portable", FAMILIES, PORTABLE], [
    "rotated",
    SEEDED_MODELS,
    ROTATED,
    seededModel,
  ]],
  "compressed-tensors": [
    ["portable", LINEAR, PORTABLE],
    ["rotated", LINEAR, ROTATED],
    ["w4a8", ["llama3", "phi3"], { ...ROTATED, bits: "w4a8" }],
    ["w4a4", ["llama3"], { ...ROTATED, bits: "w4a4" }],
    ["r4", ["llama3"], { ...ROTATED, online: "r4" }, wideModel],
    [
      "r4-power-of-two",
      ["llama3"],
      { ...ROTATED, online: "r4" },
      (name) => wideModel(name, { intermediate_size: 128 }),
    ],
    ...varied([...VARIED, ...ASYMMETRIC]),
    ["rotated", PACKED, ROTATED, seededModel],
    ["w4a8", UNROUTED.filter((name) => name !== "gemma4_text"), { ...ROTATED, bits: "w4a8" }, seededModel],
    ["fp8", UNROUTED, { preset: "fp8" }, seededModel],
    ["fp8-weights", ["mixtral", "qwen3_5_moe_text"], { preset: "fp8", bits: "w8" }, seededModel],
  ],
  gguf: [
    ["portable", [...FAMILIES, "rope-linear", "rope-yarn", "rope-su"], PORTABLE, wideModel],
    ["rotated", LINEAR, ROTATED, wideModel],
    ["w16", [...FAMILIES, "rope-linear", "rope-yarn"], { rotation: "none", bits: "w16" }, wideModel],
    ["tokenizer", ["gpt2", "llama2", "llama3", "mistral", "qwen2", "smollm2"], PORTABLE, withTokenizer],
    ...varied(VARIED).map((entry) => [...entry, wideModel]),
    ["rotated", [...TYPES, ...NESTED], ROTATED, seededModel],
    ["w16", [...TYPES, ...NESTED, "gemma4-experts", "granite-biased"], { rotation: "none", bits: "w16" }, seededModel],
    ["q4_k_m", ["smollm3", "granite", "olmo2", "gemma3_text", "gemma4-experts"], { preset: "q4_k_m" }, seededModel],
    ["q4_k_m", ["mixtral", "qwen3_moe"], { preset: "q4_k_m" }, seededModel],
    ...["q2_k", "q4_k_m", "iq4_xs"].flatMap((preset) => [
      [preset, ["qwen3_5_text", "qwen3_5_moe_text"], { preset }, (name) => resizedModel(name, WIDE_DELTA)],
      [preset, ["gemma4_text"], { preset }, (name) => resizedModel(name, { hidden_size_per_layer_input: 64 })],
    ]),
  ],
  onnx: [
    ["w4a4kv4", FAMILIES, {}],
    ["best", FAMILIES, { preset: "best" }],
    ["portable", TINY_MODELS, PORTABLE],
    ...varied([...VARIED, ...ASYMMETRIC, ["w16", { bits: "w16", online: "r3,r4" }]]),
  ],
};

for (const [format, cases] of Object.entries(CASES)) {
  for (const [label, names, flags, modelOf = copyOfTinyModel] of cases) {
    for (const name of names) {
      const out = join(folder, `${format}.${label}.${name}`);
      if (!new RegExp(pattern).test(out)) continue;
      const options = { ...flags, model: await modelOf(name), eval: [text], evalWindows: 24 };
      await exported(format, options, out);
      const logits = await scoredLogits(
        format === "hf" ? { model: options.model, rotation: "none", bits: "w16" } : options,
      );
      await writeSafetensors(`${out}.safetensors`, { logits, tokens: { data: Int32Array.from(TOKENS), shape: [24] } });
    }
  }
}
