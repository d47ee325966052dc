/** A model's sampling settings and chat templates, in the terms of llama.cpp and Ollama. */
import { z } from "zod";
import { withPrefix } from "../../../base/records.ts";
import type { ChatTemplates } from "../../../formats/chat_templates.ts";
import { type GenerationSettings, unappliedSettings } from "../../../formats/generation_config.ts";
import { type Metadata, typed } from "../../../formats/gguf_metadata.ts";

/** For each setting, its key under `general.sampling` if a GGUF file has one, and Ollama's parameter. */
const SETTINGS = [
  { name: "temperature", key: "temp", parameter: "temperature" },
  { name: "top_k", key: "top_k", parameter: "top_k" },
  { name: "top_p", key: "top_p", parameter: "top_p" },
  { name: "min_p", key: "min_p", parameter: "min_p" },
  { name: "repetition_penalty", key: "penalty_repeat", parameter: "repeat_penalty" },
  { name: "penalty_window", key: "penalty_last_n", parameter: "repeat_last_n" },
  { name: "presence_penalty", parameter: "presence_penalty" },
  { name: "frequency_penalty", parameter: "frequency_penalty" },
  { name: "max_new_tokens", parameter: "num_predict" },
];
const WHOLE_NUMBERS = ["top_k", "penalty_window"];
const TOKEN_IDS = z.array(z.int().nonnegative()).nonempty();

/** llama.cpp applies the temperature last by default. This order applies it before top-k, as transformers does. */
const SAMPLER_ORDER = "penalties;dry;top_n_sigma;temperature;top_k;typ_p;top_p;min_p;xtc";

/** The texts that a Modelfile can quote. It has no escapes, and its parser drops what cannot be printed. */
const QUOTABLE = /^(?!.*")[\p{L}\p{M}\p{N}\p{P}\p{S} \n]+$/su;

/** A model's sampling settings for a GGUF file and a Modelfile, with notes on those that either cannot hold. */
export interface Sampling {
  readonly metadata: Metadata;
  /** Lines of a Modelfile, for Ollama, which overrides the file's settings with its own. */
  readonly parameters: string[];
  readonly notes: string[];
}

/** Translates the generation config of a model whose context holds `context` tokens. */
export function samplingOf(settings: GenerationSettings, context: number): Sampling {
  // transformers penalizes every earlier token, but llama.cpp and Ollama only the last 64 by default.
  const hasPenalty = (settings.repetition_penalty ?? 1) !== 1;
  const values: GenerationSettings = hasPenalty ? { ...settings, penalty_window: context } : settings;
  const metadata: Metadata = {};
  const parameters: string[] = [];
  const namesInGguf: string[] = [];
  const namesInModelfile: string[] = [];
  for (const { name, key, parameter } of SETTINGS.filter(({ name }) => name in values)) {
    const value = Number(values[name]);
    parameters.push(`PARAMETER ${parameter} ${value}`);
    namesInModelfile.push(name);
    if (!key) continue;
    metadata[key] = WHOLE_NUMBERS.includes(name) ? typed.integer(value) : typed.float(value);
    namesInGguf.push(name);
  }
  if (settings.temperature) metadata.sequence = typed.text(SAMPLER_ORDER);

  const suppressed = TOKEN_IDS.safeParse(settings.suppress_tokens).data;
  if (suppressed) namesInGguf.push("suppress_tokens");

  const stops = settings.stop_strings?.filter((text) => QUOTABLE.test(text)) ?? [];
  parameters.push(...stops.map((text) => `PARAMETER stop "${text}"`));
  if (stops.length === settings.stop_strings?.length) namesInModelfile.push("stop_strings");

  const notesOn = (file: string, names: readonly string[]): string[] => {
    const dropped = unappliedSettings(settings, names);
    return dropped.length > 0 ? [`${file} cannot hold the model's ${dropped.join(", ")}.`] : [];
  };
  return {
    metadata: {
      ...withPrefix("general.sampling.", metadata),
      "tokenizer.ggml.suppress_tokens": suppressed && typed.list("INT32", suppressed),
    },
    parameters,
    notes: [...notesOn("The GGUF file", namesInGguf), ...notesOn("The Modelfile", namesInModelfile)],
  };
}

/** Gives every chat template, under the key that llama.cpp's converter uses for it, and a reranker's prompt. */
export function templateMetadata({ templates }: ChatTemplates, rerankTemplate?: string): Metadata {
  const byName: Metadata = Object.fromEntries(
    Array.from(templates, ([name, { source }]) => [name.replace(/[^a-z\d]/gi, "_"), typed.text(source)]),
  );
  if (rerankTemplate !== undefined) byName.rerank = typed.text(rerankTemplate);
  const { default: defaultTemplate, ...others } = byName;
  const names = Object.keys(others);
  return {
    "tokenizer.chat_template": defaultTemplate,
    ...withPrefix("tokenizer.chat_template.", others),
    "tokenizer.chat_templates": names.length > 0 ? typed.list("STRING", names) : undefined,
  };
}
