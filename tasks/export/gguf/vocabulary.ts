/** A tokenizer.json in llama.cpp's terms. It has its own code for each kind of tokenizer, and knows them by name. */
import { basename, resolve } from "node:path";
import { z } from "zod";
import { range } from "../../../base/array.ts";
import { withPrefix } from "../../../base/records.ts";
import type { PlannedRun } from "../format.ts";
import { type Metadata, typed } from "./file.ts";

const STEP = z.looseObject({ type: z.string() });
const ADDED = z.object({
  id: z.int(),
  content: z.string(),
  special: z.boolean().nullish(),
  lstrip: z.boolean().nullish(),
  rstrip: z.boolean().nullish(),
});
const DEFINITION = z.object({
  model: z.object({
    vocab: z.custom<Record<string, number>>((value) => typeof value === "object" && value !== null),
    merges: z.array(z.union([z.string().transform((merge) => merge.split(" ")), z.array(z.string())])),
    unk_token: z.string().nullish(),
    byte_fallback: z.boolean().nullish(),
    ignore_merges: z.boolean().nullish(),
    end_of_word_suffix: z.literal("").nullish(),
  }),
  added_tokens: z.array(ADDED).default([]),
  normalizer: STEP.nullish(),
  pre_tokenizer: STEP.nullish(),
});
type Definition = z.infer<typeof DEFINITION>;

const TOKEN = { normal: 1, unknown: 2, control: 3, userDefined: 4, unused: 5, byte: 6 } as const;

const CONTRACTIONS = "(?i:'s|'t|'re|'ve|'m|'ll|'d)";
const LEAD = String.raw`[^\r\n\p{L}\p{N}]?`;
const [UPPER, LOWER] = [String.raw`[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]`, String.raw`[\p{Ll}\p{Lm}\p{Lo}\p{M}]`];
const WORDS = String.raw`${CONTRACTIONS}|${LEAD}\p{L}+`;
const casedWords = (end: string): string => `${LEAD}${UPPER}*${LOWER}+${end}|${LEAD}${UPPER}+${LOWER}*${end}`;
const MARKS = String.raw`\p{M}`;
const split = (words: string, digits: string, slash = "", marks = ""): string =>
  String
    .raw`Split ${words}|\p{N}${digits}| ?[^\s\p{L}${marks}\p{N}]+[\r\n${slash}]*|\s*[\r\n]+|\s+(?!\S)|\s+, ByteLevel`;

/** llama.cpp's names for byte-level tokenizers, by `fingerprint`. */
const BYTE_LEVEL = new Map([
  ["ByteLevel words", "gpt-2"],
  ["Digits, ByteLevel words", "smollm"],
  [split(WORDS, ""), "qwen2"],
  [split(String.raw`${CONTRACTIONS}|${LEAD}[\p{L}${MARKS}]+`, "", "", MARKS), "qwen35"],
  [split(WORDS, "{1,3}"), "smaug-bpe"],
  [`${split(WORDS, "{1,3}")}, whole words`, "llama-bpe"],
  [`${split(casedWords(""), "", "/")}, whole words`, "tekken"],
  [split(casedWords(`${CONTRACTIONS}?`), "{1,3}", "/"), "gpt-4o"],
]);

/** Whether a tokenizer in the manner of SentencePiece puts a space before the text, by `fingerprint`. */
const SENTENCE_PIECE = new Map([
  ["Prepend ▁, Replace   ▁", true],
  ["Replace   ▁", false],
  // Gemma's splits at spaces when none are left.
  ["Replace   ▁, Split after  ", false],
  ["Metaspace ▁ first", true],
  ["Metaspace ▁ always", true],
  ["Metaspace ▁ never", false],
]);

/** Gemma 4's marks of thoughts and tool calls. llama.cpp's parser of replies would not see them as control tokens. */
const PARSED = /^<(\|(channel|tool_call|tool_response)|(channel|tool_call|tool_response)\||\|"\|)>$/;

/** llama.cpp stops at the three end tokens that a file names, and at any token that is spelt like one of these. */
const END_SLOTS = 3;
const KNOWN_ENDS = ["<|endoftext|>", "<|end_of_text|>", "<|eot_id|>", "<|eom_id|>", "<|im_end|>", "<end_of_turn>"];

/** The keys of a GGUF file that decide its tokens, and what they leave out. */
export interface Vocabulary {
  readonly metadata: Metadata;
  readonly notes: (string | false)[];
}

/** Undefined for a tokenizer that llama.cpp does not have. `endTokens` start with the one that templates write. */
export function vocabularyOf(subject: PlannedRun, endTokens: readonly number[]): Vocabulary | undefined {
  const { tokenizer, checkpoint: { config, decoder } } = subject;
  const { data: definition } = DEFINITION.safeParse(tokenizer.definition);
  if (!definition) return undefined;
  const { vocab, merges, unk_token: unknown, byte_fallback: fallsBack } = definition.model;
  const print = fingerprint(definition);
  const [pre, spaced] = [BYTE_LEVEL.get(print), fallsBack ? SENTENCE_PIECE.get(print) : undefined];
  if (pre === undefined && spaced === undefined) return undefined;

  const tokens = range(decoder.vocabulary).map((id) => `[PAD${id}]`);
  const types: number[] = tokens.map(() => TOKEN.unused);
  const define = (id: number, text: string, type: number): void => {
    if (id < tokens.length) [tokens[id], types[id]] = [text, !pre && text === unknown ? TOKEN.unknown : type];
  };
  for (const [text, id] of Object.entries(vocab)) {
    define(id, text, !pre && /^<0x[\dA-F]{2}>$/.test(text) ? TOKEN.byte : TOKEN.normal);
  }
  for (const { id, content, special } of definition.added_tokens) {
    // Gemma lists its runs of spaces here too. llama.cpp would write an added token out with its ▁.
    if (!pre && !special && content.includes("▁") && tokens[id] === content) continue;
    define(id, content, special && !PARSED.test(content) ? TOKEN.control : TOKEN.userDefined);
  }
  // llama.cpp joins the pair whose result has the highest score, so a token's score is minus its first merge's rank.
  const ranks = new Map(merges.map((pair, rank) => [pair.join(""), rank] as const).reverse());
  const kind = pre
    ? { model: typed.text("gpt2"), pre: typed.text(pre), merges: typed.list("STRING", merges.map((m) => m.join(" "))) }
    : {
      model: typed.text("llama"),
      scores: typed.list("FLOAT32", tokens.map((token) => -(ranks.get(token) ?? merges.length))),
      add_space_prefix: typed.flag(spaced!),
    };

  const known = (ids: unknown[]): number[] => [...new Set(ids)].filter((id) => tokens[id as number]) as number[];
  const isKnown = (id: number): number => Number(KNOWN_ENDS.includes(tokens[id]));
  const [eos, ...further] = known([...endTokens]);
  const ranked = [eos, ...further.sort((a, b) => isKnown(a) - isKnown(b))];
  const [ends, lost] = [ranked.slice(0, END_SLOTS), ranked.slice(END_SLOTS).filter((id) => !isKnown(id))];
  const [first] = tokenizer.encode("");
  const opens = first !== undefined && tokenizer.encode("a")[0] === first;
  const [bos] = known([opens ? first : tokenizer.bos, config.bos_token_id]);
  const ids = Object.entries({ bos, eos, eom: ends.slice(1, -1)[0], eot: ends.slice(1).at(-1) })
    .flatMap(([name, id]) => (id === undefined ? [] : [[`${name}_token_id`, typed.count(id)]]));
  const ggml = {
    ...kind,
    tokens: typed.list("STRING", tokens),
    token_type: typed.list("INT32", types),
    ...Object.fromEntries(ids),
    add_bos_token: typed.flag(opens),
    add_eos_token: typed.flag(tokenizer.encode("").length > Number(opens)),
  };
  const name = nameOf(subject, definition, tokens);
  const stripping = definition.added_tokens.filter(({ lstrip, rstrip }) => lstrip || (rstrip && !/phi-?3/i.test(name)));
  return {
    metadata: { ...withPrefix("tokenizer.ggml.", ggml), "general.name": typed.text(name) },
    notes: [
      lost.length > 0 &&
      `A GGUF file names ${END_SLOTS} end tokens, so llama.cpp may not stop at the ids ${lost.join(", ")}.`,
      stripping.length > 0 &&
      `llama.cpp keeps the spaces that the tokenizer strips beside ${stripping.length} of its added tokens.`,
    ],
  };
}

/** A short text that is equal for two tokenizers only if they cut a text into the same words. */
function fingerprint({ normalizer, pre_tokenizer, model }: Definition): string {
  const steps = [normalizer, pre_tokenizer].flatMap((step) =>
    step?.type === "Sequence" ? step.normalizers ?? step.pretokenizers : step ?? []
  ) as z.infer<typeof STEP>[];
  // llama.cpp's own conversions of Qwen drop NFC too. It changes only text with loose combining marks.
  const described = steps.filter(({ type }) => type !== "NFC").map((step) => {
    const pattern = Object.values(step.pattern ?? {})[0];
    const isolates = step.behavior === (step.invert ? "Removed" : "Isolated");
    const known: Record<string, string | false> = {
      ByteLevel: !step.add_prefix_space && `ByteLevel${step.use_regex === false ? "" : " words"}`,
      Digits: step.individual_digits === true && "Digits",
      Split: isolates
        ? `Split ${pattern}`
        : step.behavior === "MergedWithPrevious" && !step.invert && `Split after ${pattern}`,
      Prepend: `Prepend ${step.prepend}`,
      Replace: `Replace ${pattern} ${step.content}`,
      Metaspace: step.split === false && `Metaspace ${step.replacement} ${step.prepend_scheme}`,
    };
    return known[step.type] || "other";
  });
  return [...described, ...(model.ignore_merges ? ["whole words"] : [])].join(", ");
}

/**
 * The model's name. If it holds "phi-3", llama.cpp drops the spaces after special tokens, and fails to load a model that
 * lacks Phi-3's. So it does only where the tokenizer says the same.
 */
function nameOf({ run: { options } }: PlannedRun, { added_tokens: added }: Definition, tokens: string[]): string {
  const name = basename(resolve(options.model));
  const strips = added.some(({ rstrip }) => rstrip) &&
    ["</s>", "<unk>", "<s>", "<|endoftext|>"].every((token) => tokens.includes(token));
  if (!strips) return name.replace(/(phi)-?3/gi, "$1 3");
  return /phi-?3/i.test(name) ? name : `${name} (Phi-3)`;
}
