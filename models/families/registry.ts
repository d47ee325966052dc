import { z } from "zod";
import { type Config, ConfigError, parseConfig, quote } from "../config.ts";
import type { Description, Family } from "./family.ts";
import { gemma3 } from "./gemma3.ts";
import { gemma4 } from "./gemma4.ts";
import { gpt2 } from "./gpt2.ts";
import { granite } from "./granite.ts";
import { llama } from "./llama.ts";
import { mistral } from "./mistral.ts";
import { mixtral } from "./mixtral.ts";
import { type Nest, NESTS } from "./nested.ts";
import { olmo2 } from "./olmo2.ts";
import { phi3 } from "./phi3.ts";
import { qwen2 } from "./qwen2.ts";
import { qwen3 } from "./qwen3.ts";
import { qwen35, qwen35Moe } from "./qwen3_5.ts";
import { qwen3Moe } from "./qwen3_moe.ts";
import { smollm3 } from "./smollm3.ts";

/** Every supported family. */
export const FAMILIES: readonly Family[] = [
  ...[gpt2, llama, mistral, qwen2, qwen3, phi3, smollm3, granite, olmo2, gemma3, gemma4],
  ...[mixtral, qwen3Moe, qwen35, qwen35Moe],
];

const SUPPORTED = `The supported types are ${[...FAMILIES.map(({ type }) => type), ...NESTS.keys()].join(", ")}.`;

/** The keys that transformers reads for every family. */
const COMMON = z.object({
  model_type: z.string(),
  architectures: z.array(z.string()).nullish(),
  auto_map: z.record(z.string(), z.unknown()).nullish(),
  is_causal: z.literal(true, "Bidirectional attention is not supported").nullish(),
});

const ALIKE = z.object({
  per_layer_config: z.strictObject({}, "Settings that differ between layers are not supported").nullish(),
});

const NESTING = z.object({
  text_config: z.record(z.string(), z.unknown()),
  tie_word_embeddings: z.boolean().nullish(),
});

const EXPERT_KEYS = ["num_local_experts", "num_experts", "n_routed_experts"];
const QUANTIZATION_KEYS = ["quantization_config", "compression_config", "quantization"];
const CODE_KEYS = ["AutoConfig", "AutoModel", "AutoModelForCausalLM"];

/** Translates a config with its family's adapter, or throws a `ConfigError` that says why none fits. */
export function describeConfig(config: Config): Description {
  const { model_type: type, architectures, auto_map: code } = parseConfig(COMMON, config);
  const quantized = QUANTIZATION_KEYS.find((key) => config[key]);
  if (quantized) {
    throw new ConfigError(
      `the model is already quantized (${quantized}). Use the original f32, f16 or bf16 checkpoint.`,
    );
  }
  const [family, nest] = [FAMILIES.find((family) => family.type === type), NESTS.get(type)];
  if (config.text_config && !nest) {
    throw new ConfigError(
      `${quote(type)} nests its decoder in text_config, which only ${[...NESTS.keys()].join(", ")} may.`,
    );
  }
  const experts = EXPERT_KEYS.find((key) => Number(config[key]) > 1);
  if (experts && !family?.hasExperts) {
    throw new ConfigError(
      `${quote(type)} is a mixture of experts (${experts}) of a kind that is not supported. ${SUPPORTED}`,
    );
  }
  if (!family && !nest) throw new ConfigError(`model_type ${quote(type)} is not supported. ${SUPPORTED}`);

  // A class may be written as "repository--module.Class".
  const isAdopted = (name: unknown): boolean => !!family?.adoptedClasses?.includes(String(name).replace(/^.*--/, ""));
  const custom = CODE_KEYS.map((key) => code?.[key]).find((name) => name && !isAdopted(name));
  if (custom) {
    throw new ConfigError(
      `auto_map asks for the model's own code (${quote(custom)}), which is never run. ` +
        `If that code is plain ${type}, remove auto_map in a copy of the folder.`,
    );
  }
  // A language model that was taken out of its nest may still name the nest's class.
  const nestable = nest || NESTS.values().some(({ text }) => text === type);
  const otherHead = architectures?.find((name) =>
    /For(?!CausalLM)[A-Z]/.test(name) && !(nestable && name.endsWith("ForConditionalGeneration"))
  );
  if (otherHead) throw new ConfigError(`the architecture ${quote(otherHead)} is not a causal language model.`);
  if (nest) return describeNested(config, nest);
  if (!family!.hasLayerConfig) parseConfig(ALIKE, config);
  return family!.describe(config);
}

function describeNested(config: Config, { text: type, tied, overrides, ...towers }: Nest): Description {
  const { text_config: text, tie_word_embeddings: tiedOutside = tied } = parseConfig(NESTING, config);
  if ((text.model_type ?? type) !== type) {
    throw new ConfigError(
      `text_config.model_type is ${quote(text.model_type)}, and only ${quote(type)} is supported there.`,
    );
  }
  try {
    // Either level may say that the tables are tied. If two that differ are stored, they are not.
    const tying = { tie_word_embeddings: tiedOutside || text.tie_word_embeddings === true };
    const { decoder, layout } = describeConfig({
      ...text,
      ...overrides,
      ...tying,
      model_type: type,
      architectures: null,
    });
    return { decoder, layout: { ...layout, towers } };
  } catch (error) {
    throw error instanceof ConfigError ? new ConfigError(`in text_config, ${error.message}`) : error;
  }
}
