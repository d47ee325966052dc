/** Multimodal checkpoints, which nest their language model's config in `text_config` and add vision or audio towers. */
import { isRecord } from "../../formats/json.ts";
import type { Config } from "../config.ts";
import type { Towers } from "./layout.ts";

/** A multimodal `model_type` whose language model is of a supported family. */
export interface MultimodalType extends Towers {
  /** The `model_type` of its `text_config`. */
  readonly text: string;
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
    tied: true,
    modules: ["vision_tower", "multi_modal_projector"],
    writers: [],
    overrides: { final_logit_softcapping: null },
  }],
  ["gemma4", {
    text: "gemma4_text",
    tied: true,
    modules: ["vision_tower", "audio_tower", "embed_vision", "embed_audio"],
    writers: [],
  }],
  ["qwen3_5", { text: "qwen3_5_text", tied: false, ...QWEN_TOWERS }],
  ["qwen3_5_moe", { text: "qwen3_5_moe_text", tied: false, ...QWEN_TOWERS }],
  ["mistral3", {
    text: "mistral",
    tied: true,
    modules: ["vision_tower", "multi_modal_projector"],
    writers: ["multi_modal_projector.linear_2"],
  }],
]);

/** Returns the config of the language model, whether it is nested or not. */
export function textConfig(config: Config): Config {
  return isRecord(config.text_config) ? config.text_config : config;
}

/** Returns a config in which some `keys` of the language model have new values, whether it is nested or not. */
export function withTextKeys(config: Config, keys: Config): Config {
  return isRecord(config.text_config)
    ? { ...config, text_config: { ...config.text_config, ...keys } }
    : { ...config, ...keys };
}
