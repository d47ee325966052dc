/** What AutoTokenizer makes of a model's files: tokenizer.json, as amended by the files beside it. */
import { isDeepStrictEqual } from "node:util";
import { z } from "zod";
import { InputError } from "../base/errors.ts";
import type { Repository } from "./hub/repository.ts";
import { isRecord, readJson } from "./json.ts";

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

const step = z.looseObject({ type: z.string() }).nullable().default(null);
const definitionSchema = z.looseObject({
  model: z.looseObject({}),
  added_tokens: z.array(token.extend({ id: z.int().nonnegative() })).default([]),
  normalizer: step,
  pre_tokenizer: step,
  post_processor: step,
  decoder: step,
});

/** The contents of a tokenizer.json. */
export type Definition = z.infer<typeof definitionSchema>;
type Config = z.infer<typeof configSchema>;
type Token = z.infer<typeof token>;
type AddedToken = Definition["added_tokens"][number];

/** A tokenizer's files, taken together. */
export interface TokenizerFiles {
  readonly definition: Definition;
  /** Whether `definition` differs from tokenizer.json. */
  readonly amended: boolean;
  /** tokenizer_config.json, with what special_tokens_map.json adds. */
  readonly config: Readonly<Record<string, unknown>>;
  /** The text of each special token that has a name, such as `bos_token`. */
  readonly named: Readonly<Record<string, string>>;
}

/** In the order in which transformers adds those that the vocabulary lacks. */
const NAMES = ["bos", "eos", "unk", "sep", "pad", "cls", "mask"].map((name) => `${name}_token`);

/** The families for which AutoTokenizer goes by tokenizer.json, whatever class the config names. */
const AS_SAVED = ["mistral", "phi3"];

/** Reads the tokenizer.json at `path`, and the other files of its repository. */
export async function readTokenizerFiles(repository: Repository, path: string): Promise<TokenizerFiles> {
  const optional = async <T>(schema: z.ZodType<T>, file: string): Promise<T | undefined> => {
    const found = await repository.find(file);
    return found === undefined ? undefined : await readAs(schema, found);
  };
  const saved = await readAs(definitionSchema, path);
  const given = await optional(configSchema, "tokenizer_config.json") ?? {};
  // The two older files count only where the config does not list the added tokens.
  const listed = given.added_tokens_decoder;
  const config = { ...given, ...(!listed && await optional(specialTokens, "special_tokens_map.json")) };
  const ids = !listed && await optional(z.record(z.string(), z.int()), "added_tokens.json") || {};
  const model = await optional(z.looseObject({}), "config.json");
  const kind = AS_SAVED.includes(String(model?.model_type))
    ? undefined
    : /^(Llama|Qwen2|GPT2)Tokenizer(Fast)?$/.exec(String(config.tokenizer_class))?.[1];

  const { named, all } = specialsOf(config);
  const declared = [
    ...Object.entries(listed ?? {}).map(([id, token]) => ({ ...token, id: Number(id) })),
    ...Object.entries(ids).filter(([, id]) => !saved.added_tokens.some((own) => own.id === id))
      .map(([content, id]) => ({ id, content, special: all.some((token) => token.content === content) })),
  ].sort((a, b) => a.id - b.id);
  // A class builds its tokenizer anew, so there the config can also rename a token.
  const renamed = ({ id, content }: AddedToken): boolean => (listed?.[id]?.content ?? content) !== content;
  const own = saved.added_tokens.map((token) =>
    complete(
      kind && renamed(token) && !Object.hasOwn(saved.model.vocab ?? {}, token.content)
        ? { ...listed![token.id], id: token.id }
        : token,
    )
  );
  const changes = {
    added_tokens: withTokens(own, saved.model.vocab, declared, all),
    ...spacingOf(kind, config, saved),
  };
  const before: Definition = { ...saved, added_tokens: saved.added_tokens.map(complete) };
  const amended = Object.entries(changes).some(([key, value]) => !isDeepStrictEqual(value, before[key]));
  return { definition: { ...saved, ...changes }, amended, config, named };
}

function specialsOf(config: Config): { named: Record<string, string>; all: Token[] } {
  const extras = [config.extra_special_tokens, config.additional_special_tokens];
  const given: Record<string, unknown> = Object.assign({}, config, ...extras.filter(isRecord));
  const keys = new Set([...NAMES, ...Object.keys(given).filter((key) => key.endsWith("_token"))]);
  const named = [...keys].flatMap((key): [string, Token][] => {
    const { data } = nameOrToken.safeParse(given[key]);
    return data?.content ? [[key, data]] : [];
  });
  return {
    named: Object.fromEntries(named.map(([key, { content }]) => [key, content])),
    all: [...named.map(([, token]) => token), ...extras.find((list) => Array.isArray(list) && list.length) as [] ?? []],
  };
}

/** As in transformers, a new token takes the next free id, whichever its file gives it. */
function withTokens(own: AddedToken[], vocab: unknown, declared: Token[], specials: Token[]): AddedToken[] {
  const words = isRecord(vocab) ? vocab as Record<string, number> : {};
  const tokens = new Map(own.map((token) => [token.content, token]));
  let next = own.reduce((end, { id }) => Math.max(end, id + 1), Object.keys(words).length);
  const add = (token: Token): void => {
    const { content } = token;
    const id = tokens.get(content)?.id ?? (Object.hasOwn(words, content) ? words[content] : next++);
    tokens.set(content, complete({ ...token, id }));
  };
  declared.filter(({ content }) => content !== "").forEach(add);
  for (const token of specials) if (token.content && !tokens.has(token.content)) add({ ...token, special: true });
  return [...tokens.values()];
}

function complete({ id, content, single_word, lstrip, rstrip, normalized, special }: AddedToken): AddedToken {
  const flags = { single_word: !!single_word, lstrip: !!lstrip, rstrip: !!rstrip };
  return { id, content, ...flags, normalized: normalized ?? !special, special: !!special };
}

/** Where a class of transformers puts a space before the text, by the config's `add_prefix_space` and `legacy`. */
function spacingOf(kind: string | undefined, config: Config, saved: Definition): Partial<Definition> {
  const { add_prefix_space: spaced, legacy } = config;
  if (kind === "Llama" && saved.model.byte_fallback) {
    const scheme = spaced === false ? "never" : legacy ? "always" : "first";
    const pre_tokenizer = { type: "Metaspace", replacement: "▁", prepend_scheme: scheme, split: false };
    const stripping = (saved.decoder?.decoders ?? []) as { type: string }[];
    const decoder = { type: "Sequence", decoders: stripping.filter(({ type }) => type !== "Strip") };
    return { normalizer: null, pre_tokenizer, ...(spaced === false && stripping.length > 0 && { decoder }) };
  }
  if (kind !== "GPT2" || saved.pre_tokenizer?.type !== "ByteLevel") return {};
  return { pre_tokenizer: { ...saved.pre_tokenizer, add_prefix_space: spaced === true } };
}

async function readAs<T>(schema: z.ZodType<T>, path: string): Promise<T> {
  const result = schema.safeParse(await readJson(path));
  if (result.success) return result.data;
  const [{ path: field, message }] = result.error.issues;
  throw new InputError(`${path} is damaged at "${field.join(".")}": ${message}. Save the tokenizer again.`);
}
