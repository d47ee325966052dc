import { Tokenizer as Engine } from "@huggingface/tokenizers";
import { InputError, messageOf } from "../base/errors.ts";
import { type ChatTemplates, readChatTemplates } from "./chat_templates.ts";
import type { Repository } from "./hub/repository.ts";
import { type Definition, readTokenizerFiles, type TokenizerFiles } from "./tokenizer_files.ts";
import { preTokenizerOf } from "./tokenizer_words.ts";

/** A model's own tokenizer. Its ids are those of transformers. */
export interface Tokenizer extends TokenizerFiles {
  /** The ids of a text. Unless `special` is false, with the special tokens that the tokenizer adds, such as BOS. */
  encode(text: string, options?: { special?: boolean }): number[];
  /** The text of some ids, special tokens included. */
  decode(ids: ArrayLike<number>): string;
  /** The id that the model knows as the start of a text, whether or not `encode` adds it. */
  readonly bos: number | undefined;
  readonly eos: number | undefined;
  /** Its chat templates, which are fetched when they are first asked for. */
  chat(): Promise<ChatTemplates>;
}

/** What transformers assumes for GPT-2, whose configuration names no special token. */
const END_OF_TEXT = "<|endoftext|>";

/** Loads the tokenizer of a repository. */
export async function loadTokenizer(repository: Repository): Promise<Tokenizer> {
  const path = await repository.find("tokenizer.json");
  if (path === undefined) throw await missingTokenizer(repository);
  const files = await readTokenizerFiles(repository, path);
  const { definition, config, named } = files;

  let engine: Engine;
  try {
    engine = engineOf(definition, config.split_special_tokens === true);
  } catch (error) {
    throw new InputError(`Cannot use the tokenizer ${path}: ${messageOf(error)}.`);
  }
  const idOf = (name: string): number | undefined =>
    config[name] === null ? undefined : engine.token_to_id(named[name] ?? END_OF_TEXT);
  let chat: Promise<ChatTemplates> | undefined;
  return {
    ...files,
    chat: () => chat ??= readChatTemplates(repository, files),
    encode: (text, options) => engine.encode(text, { add_special_tokens: options?.special ?? true }).ids,
    decode: (ids) => ids.length === 0 ? "" : engine.decode(Array.from(ids), { clean_up_tokenization_spaces: false }),
    bos: idOf("bos_token"),
    eos: idOf("eos_token"),
  };
}

/** Throws for what the library would only approximate. With `spelt`, special tokens in a text are ordinary text. */
function engineOf(definition: Definition, spelt: boolean): Engine {
  const { model, normalizer, pre_tokenizer } = definition;
  if (model.type === "Unigram") throw new Error("Unigram models are not supported, only BPE");
  if (model.continuing_subword_prefix) throw new Error("a continuing_subword_prefix is not supported");
  if (JSON.stringify(normalizer).includes('"type":"Precompiled"')) {
    throw new Error("the normalizer Precompiled is not supported");
  }
  const matched = definition.added_tokens.filter(({ special }) => !(spelt && special));
  const engine = new Engine({ ...definition, added_tokens: matched, pre_tokenizer: null }, {});
  for (const { id, content } of definition.added_tokens) {
    engine.model!.tokens_to_ids.set(content, id);
    engine.model!.vocab[id] = content;
  }
  const onlyMerges = model.merges !== undefined && !model.ignore_merges && !model.end_of_word_suffix;
  engine.pre_tokenizer = preTokenizerOf(pre_tokenizer, onlyMerges ? engine.model?.vocab : undefined);
  return engine;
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
