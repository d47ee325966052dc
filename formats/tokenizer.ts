import { Tokenizer as LibraryTokenizer } from "@huggingface/tokenizers";
import { InputError, messageOf } from "../base/errors.ts";
import { type ChatTemplates, readChatTemplates } from "./chat_templates.ts";
import type { Repository } from "./hub/repository.ts";
import { type Definition, readTokenizerFiles, type TokenizerFiles } from "./tokenizer_files.ts";
import { TEKKEN_FILE } from "./tekken.ts";
import { preTokenizerOf } from "./pre_tokenizer.ts";

/** A model's tokenizer. It gives the same token ids as transformers. */
export interface Tokenizer extends TokenizerFiles {
  /** Gives the token ids of a text. Unless `special` is false, it adds the tokenizer's special tokens, such as BOS. */
  encode(text: string, options?: { special?: boolean }): number[];
  /** Gives the text of token ids, special tokens included. */
  decode(ids: ArrayLike<number>): string;
  /** The id of the BOS token, whether or not `encode` adds it. */
  readonly bos: number | undefined;
  readonly eos: number | undefined;
  /** Gives the model's chat templates, which are fetched when they are first asked for. */
  chat(): Promise<ChatTemplates>;
}

/** What transformers assumes for GPT-2, whose configuration names no special token. */
const END_OF_TEXT = "<|endoftext|>";

/** Loads the tokenizer of a repository. */
export async function loadTokenizer(repository: Repository): Promise<Tokenizer> {
  const path = await repository.find("tokenizer.json") ?? await repository.find(TEKKEN_FILE);
  if (path === undefined) throw await missingTokenizer(repository);
  const files = await readTokenizerFiles(repository, path);
  const { definition, config, named } = files;
  let pendingChat: Promise<ChatTemplates> | undefined;
  const chat = (): Promise<ChatTemplates> => pendingChat ??= readChatTemplates(repository, files);
  // mistral-common never finds special tokens in a text. Only a chat template, which writes them as text, needs that.
  const isPlainTekken = files.converted && (await chat()).templates.size === 0;

  let tokenizer: LibraryTokenizer;
  try {
    tokenizer = buildTokenizer(definition, config.split_special_tokens === true || isPlainTekken);
  } catch (error) {
    throw new InputError(`Cannot use the tokenizer ${path}: ${messageOf(error)}.`);
  }
  const specialId = (name: string): number | undefined =>
    config[name] === null ? undefined : tokenizer.token_to_id(named[name] ?? END_OF_TEXT);
  return {
    ...files,
    chat,
    encode: (text, options) => tokenizer.encode(text, { add_special_tokens: options?.special ?? true }).ids,
    decode: (ids) => ids.length === 0 ? "" : tokenizer.decode(Array.from(ids), { clean_up_tokenization_spaces: false }),
    bos: specialId("bos_token"),
    eos: specialId("eos_token"),
  };
}

/**
 * Builds the library's tokenizer, and throws for a definition whose ids it would only approximate. With
 * `splitSpecialTokens`, a special token that occurs in a text is tokenized as ordinary text.
 */
function buildTokenizer(definition: Definition, splitSpecialTokens: boolean): LibraryTokenizer {
  const { model, normalizer, pre_tokenizer } = definition;
  if (model.type === "Unigram") throw new Error("Unigram models are not supported, only BPE");
  if (model.continuing_subword_prefix) throw new Error("a continuing_subword_prefix is not supported");
  if (JSON.stringify(normalizer).includes('"type":"Precompiled"')) {
    throw new Error("the normalizer Precompiled is not supported");
  }
  const matchedTokens = definition.added_tokens.filter(({ special }) => !(splitSpecialTokens && special));
  const tokenizer = new LibraryTokenizer({ ...definition, added_tokens: matchedTokens, pre_tokenizer: null }, {});
  for (const { id, content } of definition.added_tokens) {
    tokenizer.model!.tokens_to_ids.set(content, id);
    tokenizer.model!.vocab[id] = content;
  }
  // The pre-tokenizer may use the vocabulary to split long texts only if all tokens come from plain BPE merges.
  const isPlainBpe = model.merges !== undefined && !model.ignore_merges && !model.end_of_word_suffix;
  tokenizer.pre_tokenizer = preTokenizerOf(pre_tokenizer, isPlainBpe ? tokenizer.model?.vocab : undefined);
  return tokenizer;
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
