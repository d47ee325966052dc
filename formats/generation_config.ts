/** How a model is meant to write: what transformers' GenerationConfig reads. */
import { z } from "zod";
import { InputError } from "../base/errors.ts";
import type { Repository } from "./hub/repository.ts";
import { isRecord, readJson } from "./json.ts";
import type { Tokenizer } from "./tokenizer.ts";

const share = z.number().min(0).max(1);
const settingsSchema = z.looseObject({
  do_sample: z.boolean(),
  temperature: z.number().min(0),
  // vLLM's users write −1 for "all".
  top_k: z.int().transform((k) => Math.max(k, 0)),
  top_p: share,
  min_p: share,
  repetition_penalty: z.number().positive(),
  presence_penalty: z.number(),
  frequency_penalty: z.number(),
  max_new_tokens: z.int().positive(),
  stop_strings: z.union([z.string().transform((text) => [text]), z.array(z.string())]),
}).partial();

/** By their names in generation_config.json. Those that the model leaves open are absent. */
export type GenerationSettings = z.infer<typeof settingsSchema>;

/** The settings that change what is written, each with the value at which it does not. */
const NEUTRAL: Readonly<Record<string, unknown>> = {
  ...{ repetition_penalty: 1, presence_penalty: 0, frequency_penalty: 0, no_repeat_ngram_size: 0 },
  ...{ typical_p: 1, top_h: null, epsilon_cutoff: 0, eta_cutoff: 0, num_beams: 1, penalty_alpha: 0, guidance_scale: 1 },
  ...{ max_new_tokens: null, min_new_tokens: 0, min_length: 0, exponential_decay_length_penalty: null },
  ...{ stop_strings: null, suppress_tokens: null, begin_suppress_tokens: null, bad_words_ids: null },
  ...{ sequence_bias: null, forced_bos_token_id: null, forced_eos_token_id: null, watermarking_config: null },
};

/** What transformers draws by, where a model asks for draws and says no more. */
const DRAWS: GenerationSettings = { temperature: 1, top_k: 50, top_p: 1, min_p: 0 };

/** A model's end tokens and settings. */
export interface GenerationConfig {
  /** Every token that ends a text. The tokenizer's own comes first. */
  readonly ends: readonly number[];
  readonly settings: GenerationSettings;
}

/** Reads generation_config.json. Without one the settings are in the model's `config`, as they once were. */
export async function readGenerationConfig(
  repository: Repository,
  config: Readonly<Record<string, unknown>>,
  tokenizer: Tokenizer,
): Promise<GenerationConfig> {
  const path = await repository.find("generation_config.json");
  const file = path === undefined ? config : await readJson(path);
  if (!isRecord(file)) throw new InputError(`${path} must hold a JSON object.`);
  // Old configs spell out every default, which recommends nothing.
  const defaults: GenerationSettings = path === undefined ? { ...DRAWS, do_sample: false } : {};
  const stated = Object.entries(file).filter(([name, value]) =>
    value !== null && value !== defaults[name] && (name in settingsSchema.shape || name in NEUTRAL)
  );
  const { data, error } = settingsSchema.safeParse(Object.fromEntries(stated));
  if (error) {
    const [{ path: [name], message }] = error.issues;
    throw new InputError(`"${String(name)}" in ${path ?? `config.json of ${repository.name}`} is wrong: ${message}.`);
  }
  // A fine-tune often names the end of a turn in only one of these.
  const named = [file, config, config.text_config].filter(isRecord).map((each) => each.eos_token_id);
  const ends = [tokenizer.named.eos_token && tokenizer.eos, ...named, tokenizer.eos];
  return {
    ends: [...new Set(ends.flat())].filter((id): id is number => Number.isInteger(id)),
    settings: { ...(data.do_sample && DRAWS), ...data, ...(data.do_sample === false && { temperature: 0 }) },
  };
}

/** The names of the settings that would change the text, besides the draws' own and those that are `applied`. */
export function unappliedSettings(settings: GenerationSettings, applied: readonly string[]): string[] {
  return Object.keys(NEUTRAL).filter((name) =>
    !applied.includes(name) && [settings[name] ?? []].flat().some((value) => value !== NEUTRAL[name])
  );
}
