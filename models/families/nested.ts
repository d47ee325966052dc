/** Checkpoints that nest their language model in `text_config`, beside towers for images or sound. */
import { isRecord } from "../../formats/json.ts";
import type { Config } from "../config.ts";
import type { Towers } from "./layout.ts";

/** A `model_type` that holds a language model. */
export interface Nest extends Towers {
  /** The `model_type` of its `text_config`. */
  readonly text: string;
  /** The default of its own `tie_word_embeddings`. */
  readonly tied: boolean;
  /** Keys of its `text_config` that transformers does not apply there, with the value that they behave by. */
  readonly overrides?: Config;
}

const QWEN = { modules: ["visual"], writers: ["merger.linear_fc2"] };

/** By `model_type`. Gemma's stream never turns, so its towers' writers need no naming. */
export const NESTS: ReadonlyMap<string, Nest> = new Map<string, Nest>([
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
  ["qwen3_5", { text: "qwen3_5_text", tied: false, ...QWEN }],
  ["qwen3_5_moe", { text: "qwen3_5_moe_text", tied: false, ...QWEN }],
  ["mistral3", {
    text: "mistral",
    tied: true,
    modules: ["vision_tower", "multi_modal_projector"],
    writers: ["multi_modal_projector.linear_2"],
  }],
]);

/** The config of the language model, nested or not. */
export function textConfig(config: Config): Config {
  return isRecord(config.text_config) ? config.text_config : config;
}

/** The config with other values for some keys of its language model. */
export function withTextKeys(config: Config, keys: Config): Config {
  return isRecord(config.text_config)
    ? { ...config, text_config: { ...config.text_config, ...keys } }
    : { ...config, ...keys };
}
