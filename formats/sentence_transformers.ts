/** Reads the files by which sentence-transformers makes an embedding model or a reranker of a language model. */
import { z } from "zod";
import { InputError } from "../base/errors.ts";
import { readIfPresent } from "./checked_json.ts";
import type { Repository } from "./hub/repository.ts";

const MODULES_FILE = "modules.json";
const MODEL_SETTINGS_FILE = "config_sentence_transformers.json";
const INPUT_SETTINGS_FILE = "sentence_bert_config.json";

/** The library's files in a model's top folder. */
export const SENTENCE_FILES: readonly string[] = [MODULES_FILE, MODEL_SETTINGS_FILE, INPUT_SETTINGS_FILE];

const MODULES = z.array(z.object({ type: z.string(), path: z.string().default("") }));
const MODEL_SETTINGS = z.object({
  prompts: z.record(z.string(), z.string().nullable()).nullish(),
  default_prompt_name: z.string().nullish(),
});
const INPUT_SETTINGS = z.object({
  modality_config: z.looseObject({}).nullish(),
  processing_kwargs: z.object({ chat_template: z.looseObject({}).nullish() }).nullish(),
});
const POOLING = z.looseObject({
  pooling_mode: z.union([z.string(), z.array(z.string())]).nullish(),
  include_prompt: z.boolean().default(true),
});
const TOKEN_ID = z.int().nonnegative();
const LOGIT_SCORE = z.object({ true_token_id: TOKEN_ID, false_token_id: TOKEN_ID.nullish() });

/** Before version 5.4, the library saved a switch for each mode of pooling. */
const POOLING_SWITCHES = {
  cls: "pooling_mode_cls_token",
  max: "pooling_mode_max_tokens",
  mean: "pooling_mode_mean_tokens",
  mean_sqrt_len_tokens: "pooling_mode_mean_sqrt_len_tokens",
  weightedmean: "pooling_mode_weightedmean_tokens",
  lasttoken: "pooling_mode_lasttoken",
};

/** One step of the model. */
export interface SentenceModule {
  /** The name of its class, such as Transformer, Pooling, Dense or Normalize. */
  readonly kind: string;
  /** The folder of its files. It is empty for the language model, which lies in the top folder. */
  readonly folder: string;
}

/** How an embedding model makes one vector of those of a text's tokens. */
export interface Pooling {
  /** Modes such as `mean`, `cls` and `lasttoken`. The vectors of several are concatenated. */
  readonly modes: readonly string[];
  /** Whether the tokens of a prompt count. */
  readonly includesPrompt: boolean;
}

/** A reranker's score is the logit of the true token, less that of any false token, after the last token. */
export interface LogitScore {
  readonly trueToken: number;
  readonly falseToken?: number;
}

/** What sentence-transformers does around a language model. */
export interface SentenceModel {
  readonly modules: readonly SentenceModule[];
  readonly pooling?: Pooling;
  readonly logitScore?: LogitScore;
  /** Whether the model has texts to put before its inputs, such as one for queries. */
  readonly hasPrompts: boolean;
  /** The one of those that is used unless the caller names another. */
  readonly defaultPrompt?: string;
  /** Whether the saved settings say that inputs go through the chat template. */
  readonly usesChatTemplate: boolean;
  /** The variables that the chat template gets, such as `add_generation_prompt`. */
  readonly templateVariables: Readonly<Record<string, unknown>>;
}

/** Lists a model's modules in order. A model that sentence-transformers has not saved has none. */
export async function readSentenceModules(repository: Repository): Promise<SentenceModule[]> {
  const modules = await readIfPresent(repository, MODULES_FILE, MODULES) ?? [];
  return modules.map(({ type, path }) => ({ kind: type.split(".").at(-1)!, folder: path }));
}

/** Gives undefined for a model that sentence-transformers has not saved. */
export async function readSentenceModel(repository: Repository): Promise<SentenceModel | undefined> {
  const modules = await readSentenceModules(repository);
  if (modules.length === 0) return undefined;
  const configOf = async <T>(kind: string, schema: z.ZodType<T>): Promise<T | undefined> => {
    const module = modules.find((module) => module.kind === kind);
    if (!module) return undefined;
    const file = `${module.folder}/config.json`;
    const config = await readIfPresent(repository, file, schema);
    if (config) return config;
    throw new InputError(`${MODULES_FILE} of ${repository.name} names ${file}, which is missing. Copy that too.`);
  };
  const pooling = await configOf("Pooling", POOLING);
  const score = await configOf("LogitScore", LOGIT_SCORE);
  const settings = await readIfPresent(repository, MODEL_SETTINGS_FILE, MODEL_SETTINGS);
  const inputs = await readIfPresent(repository, INPUT_SETTINGS_FILE, INPUT_SETTINGS);
  const prompts = new Map(Object.entries(settings?.prompts ?? {}));
  return {
    modules,
    pooling: pooling && { modes: poolingModes(pooling), includesPrompt: pooling.include_prompt },
    logitScore: score && { trueToken: score.true_token_id, falseToken: score.false_token_id ?? undefined },
    hasPrompts: prompts.values().some(Boolean),
    defaultPrompt: prompts.get(settings?.default_prompt_name ?? "") || undefined,
    usesChatTemplate: "message" in (inputs?.modality_config ?? {}),
    templateVariables: inputs?.processing_kwargs?.chat_template ?? {},
  };
}

function poolingModes(config: z.infer<typeof POOLING>): string[] {
  if (config.pooling_mode) return [config.pooling_mode].flat();
  const modes = Object.entries(POOLING_SWITCHES).filter(([, key]) => config[key]).map(([mode]) => mode);
  return modes.length > 0 ? modes : ["mean"];
}
