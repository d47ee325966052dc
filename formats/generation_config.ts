/** Reads a model's sampling settings and EOS tokens, as transformers' GenerationConfig does. */
import { z } from "zod";
import { InputError } from "../base/errors.ts";
import type { Repository } from "./hub/repository.ts";
import { isRecord, readJson } from "./json.ts";
import type { Tokenizer } from "./tokenizer.ts";

const probability = z.number().min(0).max(1);
const settingsSchema = z.looseObject({
  do_sample: z.boolean(),
  temperature: z.number().min(0),
  // vLLM's users write −1 for "all".
  top_k: z.int().transform((k) => Math.max(k, 0)),
  top_p: probability,
  min_p: probability,
  repetition_penalty: z.number().positive(),
  presence_penalty: z.number(),
  frequency_penalty: z.number(),
  max_new_tokens: z.int().positive(),
  stop_strings: z.union([z.string().transform((text) => [text]), z.array(z.string())]),
}).partial();

/** The settings, under their names in generation_config.json. A setting that the model does not give is absent. */
export type GenerationSettings = z.infer<typeof settingsSchema>;

/** For each setting that changes the generated text, the value at which it has no effect. */
const NEUTRAL_VALUES: Readonly<Record<string, unknown>> = {
  repetition_penalty: 1,
  presence_penalty: 0,
  frequency_penalty: 0,
  no_repeat_ngram_size: 0,
  typical_p: 1,
  top_h: null,
  epsilon_cutoff: 0,
  eta_cutoff: 0,
  num_beams: 1,
  penalty_alpha: 0,
  guidance_scale: 1,
  max_new_tokens: null,
  min_new_tokens: 0,
  min_length: 0,
  exponential_decay_length_penalty: null,
  stop_strings: null,
  suppress_tokens: null,
  begin_suppress_tokens: null,
  bad_words_ids: null,
  sequence_bias: null,
  forced_bos_token_id: null,
  forced_eos_token_id: null,
  watermarking_config: null,
};

/** The defaults of transformers for a model that sets `do_sample`. */
const SAMPLING_DEFAULTS: GenerationSettings = { temperature: 1, top_k: 50, top_p: 1, min_p: 0 };

/** A model's EOS tokens and sampling settings. */
export interface GenerationConfig {
  /** The ids of all tokens that end a text. If the tokenizer names an EOS token, it comes first. */
  readonly ends: readonly number[];
  readonly settings: GenerationSettings;
}

/** Reads generation_config.json. Older models lack that file, and have the settings in their `config`. */
export async function readGenerationConfig(
  repository: Repository,
  config: Readonly<Record<string, unknown>>,
  tokenizer: Tokenizer,
): Promise<GenerationConfig> {
  const path = await repository.find("generation_config.json");
  const file = path === undefined ? config : await readJson(path);
  if (!isRecord(file)) throw new InputError(`${path} must hold a JSON object.`);
  // An older config.json spells out every default, so a default value there is no recommendation.
  const defaults: GenerationSettings = path === undefined ? { ...SAMPLING_DEFAULTS, do_sample: false } : {};
  const stated = Object.entries(file).filter(([name, value]) => {
    const isSetting = name in settingsSchema.shape || name in NEUTRAL_VALUES;
    return isSetting && value !== null && value !== defaults[name];
  });
  const { data, error } = settingsSchema.safeParse(Object.fromEntries(stated));
  if (error) {
    const issue = error.issues[0];
    const source = path ?? `config.json of ${repository.name}`;
    throw new InputError(`"${String(issue.path[0])}" in ${source} is wrong: ${issue.message}.`);
  }
  const settings = data.do_sample ? { ...SAMPLING_DEFAULTS, ...data } : data;
  if (data.do_sample === false) settings.temperature = 0;
  return { ends: eosIdsOf(tokenizer, [file, config, config.text_config]), settings };
}

/** Collects the EOS ids of all `configs`, since a fine-tuned model often names the end of a turn in only one. */
function eosIdsOf(tokenizer: Tokenizer, configs: unknown[]): number[] {
  const configIds = configs.filter(isRecord).flatMap((config) => config.eos_token_id);
  const ids = tokenizer.named.eos_token ? [tokenizer.eos, ...configIds] : [...configIds, tokenizer.eos];
  return [...new Set(ids)].filter((id): id is number => Number.isInteger(id));
}

/** Names the settings that would change the text, except temperature, top-k, top-p, min-p and the `applied` ones. */
export function unappliedSettings(settings: GenerationSettings, applied: readonly string[]): string[] {
  return Object.keys(NEUTRAL_VALUES).filter((name) => {
    if (applied.includes(name)) return false;
    const values = [settings[name] ?? []].flat();
    return values.some((value) => value !== NEUTRAL_VALUES[name]);
  });
}
