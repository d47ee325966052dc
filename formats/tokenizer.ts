import { Tokenizer as Engine } from "@huggingface/tokenizers";
import { z } from "zod";
import { InputError, messageOf } from "../base/errors.ts";
import type { Repository } from "./hub/repository.ts";
import { readJson } from "./json.ts";
import { preTokenizerOf } from "./tokenizer_words.ts";

/** A model's own tokenizer. Its ids are those of transformers. */
export interface Tokenizer {
  /** The paths of the files that define it. */
  readonly files: string[];
  /** The ids of a text. Unless `special` is false, with the special tokens that the tokenizer adds, such as BOS. */
  encode(text: string, options?: { special?: boolean }): number[];
  /** The text of some ids, special tokens included. */
  decode(ids: ArrayLike<number>): string;
  /** The id that the model knows as the start of a text, whether or not `encode` adds it. */
  readonly bos: number | undefined;
  readonly eos: number | undefined;
}

const step = z.looseObject({ type: z.string() }).nullable().default(null);
const definitionSchema = z.object({
  model: z.looseObject({}),
  added_tokens: z.array(z.looseObject({ id: z.int().nonnegative(), content: z.string() })).default([]),
  normalizer: step,
  pre_tokenizer: step,
  post_processor: step,
  decoder: step,
});

const tokenName = z.union([z.string(), z.object({ content: z.string() }).transform((token) => token.content)]);
const configSchema = z.object({ bos_token: tokenName.nullish(), eos_token: tokenName.nullish() });

/** What transformers assumes for GPT-2, whose configuration names no special token. */
const END_OF_TEXT = "<|endoftext|>";

/** Loads the tokenizer.json of a repository. */
export async function loadTokenizer(repository: Repository): Promise<Tokenizer> {
  const path = await repository.find("tokenizer.json");
  if (path === undefined) throw await missingTokenizer(repository);
  const configPath = await repository.find("tokenizer_config.json");
  const definition = await readAs(definitionSchema, path);
  const config = configPath === undefined ? {} : await readAs(configSchema, configPath);

  let engine: Engine;
  try {
    engine = engineOf(definition);
  } catch (error) {
    throw new InputError(`Cannot use the tokenizer ${path}: ${messageOf(error)}.`);
  }
  const idOf = (name: string | null = END_OF_TEXT): number | undefined =>
    name === null ? undefined : engine.token_to_id(name);
  return {
    files: configPath === undefined ? [path] : [path, configPath],
    encode: (text, options) => engine.encode(text, { add_special_tokens: options?.special ?? true }).ids,
    decode: (ids) => ids.length === 0 ? "" : engine.decode(Array.from(ids), { clean_up_tokenization_spaces: false }),
    bos: idOf(config.bos_token),
    eos: idOf(config.eos_token),
  };
}

/** Throws for what the library would only approximate. */
function engineOf(definition: z.infer<typeof definitionSchema>): Engine {
  const { model, normalizer, pre_tokenizer } = definition;
  if (model.type === "Unigram") throw new Error("Unigram models are not supported, only BPE");
  if (model.continuing_subword_prefix) throw new Error("a continuing_subword_prefix is not supported");
  if (JSON.stringify(normalizer).includes('"type":"Precompiled"')) {
    throw new Error("the normalizer Precompiled is not supported");
  }
  const engine = new Engine({ ...definition, pre_tokenizer: null }, {});
  const onlyMerges = model.merges !== undefined && !model.ignore_merges && !model.end_of_word_suffix;
  engine.pre_tokenizer = preTokenizerOf(pre_tokenizer, onlyMerges ? engine.model?.vocab : undefined);
  return engine;
}

async function readAs<T>(schema: z.ZodType<T>, path: string): Promise<T> {
  const result = schema.safeParse(await readJson(path));
  if (result.success) return result.data;
  const [{ path: field, message }] = result.error.issues;
  throw new InputError(`${path} is damaged at "${field.join(".")}": ${message}. Save the tokenizer again.`);
}

async function missingTokenizer(repository: Repository): Promise<InputError> {
  for (const file of ["tokenizer.model", "vocab.json"]) {
    if (!await repository.exists(file)) continue;
    return new InputError(
      `${repository.name} has ${file} but no tokenizer.json. Write one into the model's folder with transformers: ` +
        "AutoTokenizer.from_pretrained(FOLDER).save_pretrained(FOLDER).",
    );
  }
  return new InputError(
    `${repository.name} has no tokenizer.json. Copy it and tokenizer_config.json from the base model into its folder.`,
  );
}
