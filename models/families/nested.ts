/** Multimodal checkpoints, which nest their language model's config in `text_config` and add vision or audio towers. */
import { isRecord } from "../../formats/json.ts";
import type { Config } from "../config.ts";
import type { Towers } from "./layout.ts";
import { asQwen3, asQwen3Moe } from "./qwen3_vl.ts";

/** A multimodal `model_type` whose language model is of a supported family. */
export interface MultimodalType extends Towers {
  /**
   * For each supported `model_type` of its `text_config`, the class of transformers for that language model alone. The
   * first is the default.
   */
  readonly textClasses: ReadonlyMap<string, string>;
  /** If that class belongs to another family that computes the same, this translates the config to that family's. */
  readonly translateText?: (text: Config) => Config;
  /** The default of `tie_word_embeddings` at the top level of its config. */
  readonly tied: boolean;
  /** Keys of `text_config` that transformers ignores in this model, with the values that give the same behaviour. */
  readonly overrides?: Config;
}

const QWEN_TOWERS = { modules: ["visual"], writers: ["merger.linear_fc2"] };

/** Qwen3-VL's tower also has a merger for each of the first few blocks, whose output is added after that block. */
const DEEPSTACK_TOWERS = { ...QWEN_TOWERS, writers: [...QWEN_TOWERS.writers, "deepstack_merger_list.*.linear_fc2"] };

/** The supported types by `model_type`. Gemma lists no `writers`, because its residual stream is never rotated. */
export const MULTIMODAL_TYPES: ReadonlyMap<string, MultimodalType> = new Map<string, MultimodalType>([
  ["gemma3", {
    textClasses: new Map([["gemma3_text", "Gemma3ForCausalLM"]]),
    tied: true,
    modules: ["vision_tower", "multi_modal_projector"],
    writers: [],
    overrides: { final_logit_softcapping: null },
  }],
  ["gemma4", {
    textClasses: new Map([["gemma4_text", "Gemma4ForCausalLM"]]),
    tied: true,
    modules: ["vision_tower", "audio_tower", "embed_vision", "embed_audio"],
    writers: [],
  }],
  ["gemma4_unified", {
    textClasses: new Map([["gemma4_unified_text", "Gemma4UnifiedForCausalLM"]]),
    tied: true,
    modules: ["vision_embedder", "embed_vision", "embed_audio"],
    writers: [],
  }],
  ["qwen3_vl", {
    textClasses: new Map([["qwen3_vl_text", "Qwen3ForCausalLM"]]),
    translateText: asQwen3,
    tied: false,
    ...DEEPSTACK_TOWERS,
  }],
  ["qwen3_vl_moe", {
    textClasses: new Map([["qwen3_vl_moe_text", "Qwen3MoeForCausalLM"]]),
    translateText: asQwen3Moe,
    tied: false,
    ...DEEPSTACK_TOWERS,
  }],
  ["qwen3_5", { textClasses: new Map([["qwen3_5_text", "Qwen3_5ForCausalLM"]]), tied: false, ...QWEN_TOWERS }],
  ["qwen3_5_moe", {
    textClasses: new Map([["qwen3_5_moe_text", "Qwen3_5MoeForCausalLM"]]),
    tied: false,
    ...QWEN_TOWERS,
  }],
  ["mistral3", {
    textClasses: new Map([["mistral", "MistralForCausalLM"], ["ministral3", "Ministral3ForCausalLM"]]),
    tied: true,
    modules: ["vision_tower", "multi_modal_projector"],
    writers: ["multi_modal_projector.linear_2"],
  }],
]);

/** Returns the config of the language model, whether it is nested or not. */
export function textConfig(config: Config): Config {
  return isRecord(config.text_config) ? config.text_config : config;
}

/** The `model_type` of a multimodal model's language model, whose config is `text`. */
export function textTypeOf({ textClasses }: MultimodalType, text: Config): string {
  const [defaultType] = textClasses.keys();
  return String(text.model_type ?? defaultType);
}

/** The keys that a multimodal config may state only at its top level, although they describe the language model. */
const INHERITED_KEYS = ["bos_token_id", "eos_token_id", "pad_token_id", "dtype", "torch_dtype", "transformers_version"];

/** Returns the config of a checkpoint that holds the language model alone. `tied` says whether its head is tied. */
export function withoutTowers(config: Config, tied: boolean): Config {
  const multimodal = MULTIMODAL_TYPES.get(String(config.model_type));
  if (!multimodal) return config;
  const type = textTypeOf(multimodal, textConfig(config));
  const text = { ...textConfig(config), model_type: type };
  const inherited = INHERITED_KEYS.filter((key) => (config[key] ?? null) !== null).map((key) => [key, config[key]]);
  return {
    ...multimodal.translateText?.(text) ?? text,
    ...Object.fromEntries(inherited),
    ...multimodal.overrides,
    architectures: [multimodal.textClasses.get(type)],
    tie_word_embeddings: tied,
  };
}

/** Returns a config in which some `keys` of the language model have new values, whether it is nested or not. */
export function withTextKeys(config: Config, keys: Config): Config {
  return isRecord(config.text_config)
    ? { ...config, text_config: { ...config.text_config, ...keys } }
    : { ...config, ...keys };
}
