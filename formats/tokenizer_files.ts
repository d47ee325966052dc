/** Reads tokenizer.json, and amends it by the files beside it as transformers' AutoTokenizer does. */
import { basename } from "node:path";
import { isDeepStrictEqual } from "node:util";
import { z } from "zod";
import { readCheckedJson, readIfPresent } from "./checked_json.ts";
import type { Repository } from "./hub/repository.ts";
import { isRecord } from "./json.ts";
import { convertTekken, TEKKEN, TEKKEN_FILE } from "./tekken.ts";

const flag = z.boolean().nullish();
const token = z.object({
  content: z.string(),
  single_word: flag,
  lstrip: flag,
  rstrip: flag,
  normalized: flag,
  special: flag,
});
const nameOrToken = z.union([z.string().transform((content) => ({ content })), token]);
const extraTokens = z.union([z.array(nameOrToken), z.record(z.string(), nameOrToken.nullable())]).nullish();
const specialTokens = z.looseObject({
  bos_token: nameOrToken.nullish(),
  eos_token: nameOrToken.nullish(),
  additional_special_tokens: extraTokens,
  extra_special_tokens: extraTokens,
});
const configSchema = specialTokens.extend({
  added_tokens_decoder: z.record(z.string().regex(/^\d+$/), token).nullish(),
});

const component = z.looseObject({ type: z.string() }).nullable().default(null);
const definitionSchema = z.looseObject({
  model: z.looseObject({}),
  added_tokens: z.array(token.extend({ id: z.int().nonnegative() })).default([]),
  normalizer: component,
  pre_tokenizer: component,
  post_processor: component,
  decoder: component,
});

/** The contents of a tokenizer.json. */
export type Definition = z.infer<typeof definitionSchema>;
type Config = z.infer<typeof configSchema>;
type Token = z.infer<typeof token>;
type AddedToken = Definition["added_tokens"][number];

/** A tokenizer's files, taken together. */
export interface TokenizerFiles {
  readonly definition: Definition;
  /** Whether `definition` differs from tokenizer.json, or there is no such file. */
  readonly amended: boolean;
  /** Whether the repository has tekken.json alone, so that no file holds `definition` or `config`. */
  readonly converted: boolean;
  /** tokenizer_config.json, with what special_tokens_map.json adds. */
  readonly config: Readonly<Record<string, unknown>>;
  /** The text of each special token that has a name, such as `bos_token`. */
  readonly named: Readonly<Record<string, string>>;
}

/** The standard special tokens, in the order in which transformers adds them to a vocabulary that lacks them. */
const SPECIAL_TOKEN_NAMES = ["bos", "eos", "unk", "sep", "pad", "cls", "mask"].map((name) => `${name}_token`);

/** For these model types AutoTokenizer uses tokenizer.json as it is saved, whatever class the config names. */
const TYPES_THAT_IGNORE_CLASS = [
  "mistral",
  "ministral3",
  "phi3",
  "olmo3",
  "granitemoe",
  "granitemoehybrid",
  "glm4_moe",
];

/** Reads the tokenizer.json or the tekken.json at `path`, and the other files of its repository. */
export async function readTokenizerFiles(repository: Repository, path: string): Promise<TokenizerFiles> {
  const tekken = basename(path) === TEKKEN_FILE ? convertTekken(await readCheckedJson(path, TEKKEN)) : undefined;
  const saved = tekken ? definitionSchema.parse(tekken.definition) : await readCheckedJson(path, definitionSchema);
  let config: Config = {
    ...configSchema.parse(tekken?.config ?? {}),
    ...await readIfPresent(repository, "tokenizer_config.json", configSchema),
  };
  const configTokens = config.added_tokens_decoder;
  let legacyIds: Record<string, number> = {};
  // These two older files count only if the config does not list the added tokens.
  if (!configTokens) {
    config = { ...config, ...await readIfPresent(repository, "special_tokens_map.json", specialTokens) };
    legacyIds = await readIfPresent(repository, "added_tokens.json", z.record(z.string(), z.int())) ?? {};
  }
  const modelConfig = await readIfPresent(repository, "config.json", z.looseObject({}));
  const tokenizerClass = tokenizerClassOf(config, modelConfig?.model_type);

  const { named, specials } = specialTokensOf(config);
  const declared: AddedToken[] = Object.entries(configTokens ?? {}).map(([id, token]) => ({
    ...token,
    id: Number(id),
  }));
  for (const [content, id] of Object.entries(legacyIds)) {
    if (saved.added_tokens.some((token) => token.id === id)) continue;
    declared.push({ id, content, special: specials.some((token) => token.content === content) });
  }
  declared.sort((a, b) => a.id - b.id);

  const savedTokens = saved.added_tokens.map((token) => {
    // A tokenizer class builds the tokenizer anew, so its config can also rename an added token.
    const configToken = tokenizerClass ? configTokens?.[token.id] : undefined;
    const isRenamed = configToken !== undefined && configToken.content !== token.content &&
      !Object.hasOwn(saved.model.vocab ?? {}, token.content);
    return withAllFlags(isRenamed ? { ...configToken, id: token.id } : token);
  });
  const changes = {
    added_tokens: mergeAddedTokens(savedTokens, saved.model.vocab, declared, specials),
    ...prefixSpaceChanges(tokenizerClass, config, saved),
  };
  const unchanged: Definition = { ...saved, added_tokens: saved.added_tokens.map(withAllFlags) };
  const isChanged = Object.entries(changes).some(([key, value]) => !isDeepStrictEqual(value, unchanged[key]));
  const definition = { ...saved, ...changes };
  if (!tekken) return { definition, amended: isChanged, converted: false, config, named };
  // Exports write this config, so its tokens must keep the form that transformers reads, which parsing has changed.
  const unparsedConfig = {
    ...tekken.config,
    ...await readIfPresent(repository, "tokenizer_config.json", z.looseObject({})),
  };
  return { definition, amended: true, converted: true, config: unparsedConfig, named };
}

/** Gives "Llama", "Qwen2" or "GPT2" if transformers would rebuild the tokenizer with that class. */
function tokenizerClassOf(config: Config, modelType: unknown): string | undefined {
  if (TYPES_THAT_IGNORE_CLASS.includes(String(modelType))) return undefined;
  return /^(Llama|Qwen2|GPT2)Tokenizer(Fast)?$/.exec(String(config.tokenizer_class))?.[1];
}

/** Gives the text of each named special token, and a list of all special tokens, named or not. */
function specialTokensOf(config: Config): { named: Record<string, string>; specials: Token[] } {
  // Each of these two fields is either a list of tokens or a record of further named ones.
  const extras = [config.extra_special_tokens, config.additional_special_tokens];
  const fields: Record<string, unknown> = Object.assign({}, config, ...extras.filter(isRecord));
  const names = new Set([...SPECIAL_TOKEN_NAMES, ...Object.keys(fields).filter((key) => key.endsWith("_token"))]);
  const named: Record<string, string> = {};
  const namedTokens: Token[] = [];
  for (const name of names) {
    const token = nameOrToken.safeParse(fields[name]).data;
    if (!token?.content) continue;
    named[name] = token.content;
    namedTokens.push(token);
  }
  const unnamedTokens = extras.find((extra) => Array.isArray(extra) && extra.length > 0) as Token[] | undefined;
  return { named, specials: [...namedTokens, ...unnamedTokens ?? []] };
}

/**
 * Adds the `declared` tokens of the other files, and any missing special tokens, to the added tokens of
 * tokenizer.json. As in transformers, a new token takes the next free id, whatever id its file gives it.
 */
function mergeAddedTokens(saved: AddedToken[], vocab: unknown, declared: Token[], specials: Token[]): AddedToken[] {
  const vocabulary = isRecord(vocab) ? vocab as Record<string, number> : {};
  const tokens = new Map(saved.map((token) => [token.content, token]));
  let nextId = saved.reduce((end, { id }) => Math.max(end, id + 1), Object.keys(vocabulary).length);
  const add = (token: Token): void => {
    const { content } = token;
    let id = tokens.get(content)?.id;
    if (id === undefined && Object.hasOwn(vocabulary, content)) id = vocabulary[content];
    if (id === undefined) {
      id = nextId;
      nextId++;
    }
    tokens.set(content, withAllFlags({ ...token, id }));
  };
  for (const token of declared) {
    if (token.content !== "") add(token);
  }
  for (const token of specials) {
    if (token.content && !tokens.has(token.content)) add({ ...token, special: true });
  }
  return [...tokens.values()];
}

/** Fills in the flags that a token leaves out, with the defaults of the `tokenizers` library. */
function withAllFlags(token: AddedToken): AddedToken {
  return {
    id: token.id,
    content: token.content,
    single_word: token.single_word ?? false,
    lstrip: token.lstrip ?? false,
    rstrip: token.rstrip ?? false,
    normalized: token.normalized ?? !token.special,
    special: token.special ?? false,
  };
}

/** Gives the components that a tokenizer class replaces to follow the config's `add_prefix_space` and `legacy`. */
function prefixSpaceChanges(
  tokenizerClass: string | undefined,
  config: Config,
  saved: Definition,
): Partial<Definition> {
  if (tokenizerClass === "Llama" && saved.model.byte_fallback) return llamaPrefixSpaceChanges(config, saved);
  if (tokenizerClass !== "GPT2" || saved.pre_tokenizer?.type !== "ByteLevel") return {};
  return { pre_tokenizer: { ...saved.pre_tokenizer, add_prefix_space: config.add_prefix_space === true } };
}

function llamaPrefixSpaceChanges(config: Config, saved: Definition): Partial<Definition> {
  const addsSpace = config.add_prefix_space !== false;
  let scheme = "never";
  if (addsSpace) scheme = config.legacy ? "always" : "first";
  const changes: Partial<Definition> = {
    normalizer: null,
    pre_tokenizer: { type: "Metaspace", replacement: "▁", prepend_scheme: scheme, split: false },
  };
  // If no space is added before the text, the decoder must not strip one.
  const decoders = (saved.decoder?.decoders ?? []) as { type: string }[];
  if (!addsSpace && decoders.length > 0) {
    changes.decoder = { type: "Sequence", decoders: decoders.filter(({ type }) => type !== "Strip") };
  }
  return changes;
}
