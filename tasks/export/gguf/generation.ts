/** How a model chats and draws its words, in the terms of llama.cpp and Ollama. */
import { withPrefix } from "../../../base/records.ts";
import type { ChatTemplates } from "../../../formats/chat_templates.ts";
import { type GenerationSettings, unappliedSettings } from "../../../formats/generation_config.ts";
import { type Metadata, typed } from "./file.ts";

/** For each setting, its key under `general.sampling` if a GGUF file has one, and Ollama's parameter. */
const SETTINGS = [
  { name: "temperature", key: "temp", parameter: "temperature" },
  { name: "top_k", key: "top_k", parameter: "top_k" },
  { name: "top_p", key: "top_p", parameter: "top_p" },
  { name: "min_p", key: "min_p", parameter: "min_p" },
  { name: "repetition_penalty", key: "penalty_repeat", parameter: "repeat_penalty" },
  { name: "reach", key: "penalty_last_n", parameter: "repeat_last_n" },
  { name: "presence_penalty", parameter: "presence_penalty" },
  { name: "frequency_penalty", parameter: "frequency_penalty" },
  { name: "max_new_tokens", parameter: "num_predict" },
];
const WHOLE_NUMBERS = ["top_k", "reach"];

/** llama.cpp's samplers with the temperature before the cuts, as transformers has it. Its own order has it last. */
const SEQUENCE = "penalties;dry;top_n_sigma;temperature;top_k;typ_p;top_p;min_p;xtc";

/** A Modelfile has no escapes, and its parser drops what cannot be printed. */
const QUOTABLE = /^(?!.*")[\p{L}\p{M}\p{N}\p{P}\p{S} \n]+$/su;

/** What carries a model's settings, and what does not. */
export interface Sampling {
  readonly metadata: Metadata;
  /** Lines of a Modelfile, for Ollama, which overrides the file's settings with its own. */
  readonly parameters: string[];
  readonly notes: string[];
}

/** The settings of a model that has room for `context` tokens. */
export function samplingOf(settings: GenerationSettings, context: number): Sampling {
  // transformers penalizes every earlier token, and these two only the last 64 unless told.
  const values: GenerationSettings = {
    ...settings,
    ...((settings.repetition_penalty ?? 1) !== 1 && { reach: context }),
  };
  const given = SETTINGS.filter(({ name }) => name in values).map((row) => ({
    ...row,
    value: Number(values[row.name]),
  }));
  const keyed = given.filter(({ key }) => key);
  const keys = keyed.map((
    { name, key, value },
  ) => [key, typed[WHOLE_NUMBERS.includes(name) ? "integer" : "float"](value)]);
  const stops = settings.stop_strings?.filter((text) => QUOTABLE.test(text)) ?? [];
  const parameters = [
    ...given.map(({ parameter, value }) => `PARAMETER ${parameter} ${value}`),
    ...stops.map((text) => `PARAMETER stop "${text}"`),
  ];
  const allStops = stops.length === settings.stop_strings?.length ? ["stop_strings"] : [];
  const dropped = {
    "The GGUF file": unappliedSettings(settings, keyed.map(({ name }) => name)),
    "The Modelfile": unappliedSettings(settings, [...given.map(({ name }) => name), ...allStops]),
  };
  return {
    metadata: withPrefix("general.sampling.", {
      ...Object.fromEntries(keys),
      sequence: settings.temperature ? typed.text(SEQUENCE) : undefined,
    }),
    parameters,
    notes: Object.entries(dropped).filter(([, names]) => names.length > 0)
      .map(([holder, names]) => `${holder} cannot hold the model's ${names.join(", ")}.`),
  };
}

/** Every chat template, under the keys that llama.cpp's own conversion gives them. */
export function templateMetadata({ templates }: ChatTemplates): Metadata {
  const { default: usual, ...others } = Object.fromEntries(
    Array.from(templates, ([name, { source }]) => [name.replace(/[^a-z\d]/gi, "_"), typed.text(source)]),
  );
  const names = Object.keys(others);
  return {
    "tokenizer.chat_template": usual,
    ...withPrefix("tokenizer.chat_template.", others),
    "tokenizer.chat_templates": names.length > 0 ? typed.list("STRING", names) : undefined,
  };
}
