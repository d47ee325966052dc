/** Multimodal checkpoints, which nest their language model's config in `text_config` and add vision or audio towers. */
import { isRecord } from "../../formats/json.ts";
import type { Config } from "../config.ts";
import type { Towers } from "./layout.ts";

/** A multimodal `model_type` whose language model is of a supported family. */
export interface MultimodalType extends Towers {
  /** The `model_type` of its `text_config`. */
  readonly text: string;
  /** The class of transformers for its language model alone. */
  readonly textClass: string;
  /** The default of `tie_word_embeddings` at the top level of its config. */
  readonly tied: boolean;
  /** Keys of `text_config` that transformers ignores in this model, with the values that give the same behaviour. */
  readonly overrides?: Config;
}

const QWEN_TOWERS = { modules: ["visual"], writers: ["merger.linear_fc2"] };

/** The supported types by `model_type`. Gemma lists no `writers`, because its residual stream is never rotated. */
export const MULTIMODAL_TYPES: ReadonlyMap<string, MultimodalType> = new Map<string, MultimodalType>([
  ["gemma3", {
    text: "gemma3_text",
    textClass: "Gemma3ForCausalLM",
    tied: true,
    modules: ["vision_tower", "multi_modal_projector"],
    writers: [],
    overrides: { final_logit_softcapping: null },
  }],
  ["gemma4", {
    text: "gemma4_text",
    textClass: "Gemma4ForCausalLM",
    tied: true,
    modules: ["vision_tower", "audio_tower", "embed_vision", "embed_audio"],
    writers: [],
  }],
  ["qwen3_5", { text: "qwen3_5_text", textClass: "Qwen3_5ForCausalLM", tied: false, ...QWEN_TOWERS }],
  ["qwen3_5_moe", { text: "qwen3_5_moe_text", textClass: "Qwen3_5MoeForCausalLM", tied: false, ...QWEN_TOWERS }],
  ["mistral3", {
    text: "mistral",
    textClass: "MistralForCausalLM",
    tied: true,
    modules: ["vision_tower", "multi_modal_projector"],
    writers: ["multi_modal_projector.linear_2"],
  }],
]);

/** Returns the config of the language model, whether it is nested or not. */
export function textConfig(config: Config): Config {
  return isRecord(config.text_config) ? config.text_config : config;
}

/** The keys that a multimodal config may state only at its top level, although they describe the language model. */
const INHERITED_KEYS = ["bos_token_id", "eos_token_id", "pad_token_id", "dtype", "torch_dtype", "transformers_version"];

/** Returns the config of a checkpoint that holds the language model alone. `tied` says whether its head is tied. */
export function withoutTowers(config: Config, tied: boolean): Config {
  const multimodal = MULTIMODAL_TYPES.get(String(config.model_type));
  if (!multimodal) return config;
  const inherited = INHERITED_KEYS.filter((key) => (config[key] ?? null) !== null).map((key) => [key, config[key]]);
  return {
    ...textConfig(config),
    ...Object.fromEntries(inherited),
    ...multimodal.overrides,
    model_type: multimodal.text,
    architectures: [multimodal.textClass],
    tie_word_embeddings: tied,
  };
}

/** Returns a config in which some `keys` of the language model have new values, whether it is nested or not. */
export function withTextKeys(config: Config, keys: Config): Config {
  return isRecord(config.text_config)
    ? { ...config, text_config: { ...config.text_config, ...keys } }
    : { ...config, ...keys };
}
