import { z } from "zod";
import { type Config, ConfigError, parseConfig, quote } from "../config.ts";
import type { Decoder } from "../decoder.ts";
import { deepseekV3 } from "./deepseek_v3.ts";
import type { Description, Family } from "./family.ts";
import { gemma3 } from "./gemma3.ts";
import { gemma4 } from "./gemma4.ts";
import { gemma4Unified } from "./gemma4_unified.ts";
import type { GgufArchitecture } from "./gguf.ts";
import { glm4Moe } from "./glm4_moe.ts";
import { gpt2 } from "./gpt2.ts";
import { gptOss } from "./gpt_oss.ts";
import { granite } from "./granite.ts";
import { graniteMoe } from "./granitemoe.ts";
import { graniteMoeHybrid } from "./granitemoehybrid.ts";
import type { Layout } from "./layout.ts";
import { lfm2, lfm2Moe } from "./lfm2.ts";
import { llama } from "./llama.ts";
import { ministral3 } from "./ministral3.ts";
import { mistral } from "./mistral.ts";
import { mixtral } from "./mixtral.ts";
import { nemotronH } from "./nemotron_h.ts";
import { MULTIMODAL_TYPES, type MultimodalType, textTypeOf } from "./nested.ts";
import { olmo2 } from "./olmo2.ts";
import { olmo3 } from "./olmo3.ts";
import { phi3 } from "./phi3.ts";
import { qwen2 } from "./qwen2.ts";
import { qwen3 } from "./qwen3.ts";
import { qwen35, qwen35Moe } from "./qwen3_5.ts";
import { qwen3Moe } from "./qwen3_moe.ts";
import { qwen3Vl, qwen3VlMoe } from "./qwen3_vl.ts";
import { smollm3 } from "./smollm3.ts";

/** Every supported family. */
export const FAMILIES: readonly Family[] = [
  gpt2,
  llama,
  mistral,
  qwen2,
  qwen3,
  phi3,
  smollm3,
  granite,
  graniteMoe,
  glm4Moe,
  olmo2,
  olmo3,
  ministral3,
  qwen3Vl,
  qwen3VlMoe,
  gemma4Unified,
  gemma3,
  gemma4,
  mixtral,
  qwen3Moe,
  gptOss,
  deepseekV3,
  qwen35,
  qwen35Moe,
  graniteMoeHybrid,
  nemotronH,
  lfm2,
  lfm2Moe,
];

/** The family that described a decoder. */
export function familyOf({ family }: Pick<Decoder, "family">): Family {
  return FAMILIES.find(({ type }) => type === family)!;
}

/** How llama.cpp builds a model, under the name that it has for this very model. */
export function ggufArchitectureOf(decoder: Decoder): GgufArchitecture | undefined {
  const { gguf } = familyOf(decoder);
  return gguf && { ...gguf, name: gguf.otherName?.(decoder) ?? gguf.name };
}

const SUPPORTED_TYPES = [...FAMILIES.map(({ type }) => type), ...MULTIMODAL_TYPES.keys()];
const SUPPORTED = `The supported types are ${SUPPORTED_TYPES.join(", ")}.`;

/** These types mix several residual streams around each branch, whereas a `Decoder` has one. */
const TYPES_WITH_SEVERAL_STREAMS = ["qwen4_exp", "qwen4_exp_text", "deepseek_v4"];

/** The keys that transformers reads for every family. */
const COMMON = z.object({
  model_type: z.string(),
  architectures: z.array(z.string()).nullish(),
  auto_map: z.record(z.string(), z.unknown()).nullish(),
  is_causal: z.literal(true, "Bidirectional attention is not supported").nullish(),
});

const UNIFORM_LAYERS = z.object({
  per_layer_config: z.strictObject({}, "Settings that differ between layers are not supported").nullish(),
});

const MULTIMODAL = z.object({
  text_config: z.record(z.string(), z.unknown()),
  tie_word_embeddings: z.boolean().nullish(),
});

const EXPERT_KEYS = ["num_local_experts", "num_experts", "n_routed_experts"];
const AUTO_CLASSES = ["AutoConfig", "AutoModel", "AutoModelForCausalLM"];

/** Translates a config with its family, or throws a `ConfigError` that says why the model is not supported. */
export function describeConfig(config: Config): Description {
  const { model_type: type, architectures, auto_map: autoMap } = parseConfig(COMMON, config);
  if (TYPES_WITH_SEVERAL_STREAMS.includes(type)) {
    throw new ConfigError(`${quote(type)} has several residual streams, which are not supported. ${SUPPORTED}`);
  }
  const family = FAMILIES.find((family) => family.type === type);
  const multimodal = MULTIMODAL_TYPES.get(type);
  if (config.text_config && !multimodal) {
    throw new ConfigError(
      `${quote(type)} nests its decoder in text_config, which only ${[...MULTIMODAL_TYPES.keys()].join(", ")} may.`,
    );
  }
  const expertsKey = EXPERT_KEYS.find((key) => Number(config[key]) > 1);
  if (expertsKey && !family?.hasExperts) {
    throw new ConfigError(
      `${quote(type)} is a mixture of experts (${expertsKey}) of a kind that is not supported. ${SUPPORTED}`,
    );
  }
  if (!family && !multimodal) throw new ConfigError(`model_type ${quote(type)} is not supported. ${SUPPORTED}`);
  refuseCustomCode(type, autoMap ?? {}, family?.adoptedClasses ?? []);
  refuseOtherHeads(type, architectures ?? []);

  if (multimodal) return describeMultimodal(config, multimodal);
  if (!family!.hasLayerConfig) parseConfig(UNIFORM_LAYERS, config);
  return family!.describe(config);
}

/** Refuses a model whose `auto_map` names code from its repository, unless transformers has adopted that code. */
function refuseCustomCode(type: string, autoMap: Record<string, unknown>, adoptedClasses: readonly string[]): void {
  // A class may be written as "repository--module.Class".
  const isAdopted = (name: unknown): boolean => adoptedClasses.includes(String(name).replace(/^.*--/, ""));
  const customClass = AUTO_CLASSES.map((key) => autoMap[key]).find((name) => name && !isAdopted(name));
  if (customClass) {
    throw new ConfigError(
      `auto_map asks for the model's own code (${quote(customClass)}), which is never run. ` +
        `If that code is plain ${type}, remove auto_map in a copy of the folder.`,
    );
  }
}

/** The layout of a decoder's family under its default config. It has the modules' names, but not this model's biases. */
export function familyLayout({ family }: Decoder): Layout {
  return describeConfig({ model_type: family }).layout;
}

/** Refuses a model with another head than a language model's, such as `LlamaForSequenceClassification`. */
function refuseOtherHeads(type: string, architectures: readonly string[]): void {
  // A language model that was extracted from a multimodal one may still name the multimodal class.
  const mayBeMultimodal = MULTIMODAL_TYPES.has(type) ||
    MULTIMODAL_TYPES.values().some(({ textClasses }) => textClasses.has(type));
  for (const name of architectures) {
    if (mayBeMultimodal && name.endsWith("ForConditionalGeneration")) continue;
    if (/For(?!CausalLM)[A-Z]/.test(name)) {
      throw new ConfigError(`the architecture ${quote(name)} is not a causal language model.`);
    }
  }
}

/** Describes the language model in a multimodal config's `text_config`, and adds the towers to its layout. */
function describeMultimodal(config: Config, multimodal: MultimodalType): Description {
  const { textClasses, tied: tiedByDefault, overrides, modules, writers } = multimodal;
  const { text_config: text, tie_word_embeddings: tiedAtTopLevel = tiedByDefault } = parseConfig(MULTIMODAL, config);
  const type = textTypeOf(multimodal, text);
  if (!textClasses.has(type)) {
    const supported = [...textClasses.keys()].map(quote).join(" or ");
    throw new ConfigError(`text_config.model_type is ${quote(type)}, and only ${supported} is supported there.`);
  }
  try {
    const { decoder, layout } = describeConfig({
      ...text,
      ...overrides,
      // Either level may say that the embeddings are tied. `matchTensors` unties them if two different tables are
      // stored.
      tie_word_embeddings: tiedAtTopLevel || text.tie_word_embeddings === true,
      model_type: type,
      architectures: null,
    });
    return { decoder, layout: { ...layout, towers: { modules, writers } } };
  } catch (error) {
    throw error instanceof ConfigError ? new ConfigError(`in text_config, ${error.message}`) : error;
  }
}
