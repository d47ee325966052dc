/** Recognizes a tokenizer.json. llama.cpp does not read one: it has code for each kind of tokenizer, chosen by name. */
import { z } from "zod";

const STEP = z.looseObject({ type: z.string() });
const ADDED = z.object({
  id: z.int(),
  content: z.string(),
  special: z.boolean().nullish(),
  normalized: z.boolean().nullish(),
  single_word: z.boolean().nullish(),
  lstrip: z.boolean().nullish(),
  rstrip: z.boolean().nullish(),
});

/** The parts of a BPE tokenizer's tokenizer.json that a GGUF file needs. */
export const DEFINITION = z.object({
  model: z.object({
    vocab: z.custom<Record<string, number>>((value) => typeof value === "object" && value !== null),
    // A schema for the items would copy each of some 500,000 merges. The tokenizer that was built has checked them.
    merges: z.custom<readonly (string | readonly string[])[]>(Array.isArray),
    unk_token: z.string().nullish(),
    byte_fallback: z.boolean().nullish(),
    ignore_merges: z.boolean().nullish(),
    end_of_word_suffix: z.literal("").nullish(),
  }),
  added_tokens: z.array(ADDED).default([]),
  normalizer: STEP.nullish(),
  pre_tokenizer: STEP.nullish(),
});
export type Definition = z.infer<typeof DEFINITION>;
export type AddedToken = z.infer<typeof ADDED>;

type Step = z.infer<typeof STEP>;

/**
 * One of llama.cpp's tokenizers. `preTokenizer` is the value of `tokenizer.ggml.pre`. A file lists the merges of each but
 * `sentencePiece`, where the tokens' scores stand for them.
 */
export type TokenizerKind =
  | { readonly type: "byteLevel"; readonly preTokenizer: string }
  | { readonly type: "sentencePiece"; readonly spacePrefix: SpacePrefix }
  | { readonly type: "gemma4" };

/** The step of a tokenizer in the manner of SentencePiece that puts a space before the text. */
type SpacePrefix = "normalizer" | "metaspace" | "none";

// The pieces of the regular expressions by which byte-level tokenizers split a text.
const CONTRACTIONS = "(?i:'s|'t|'re|'ve|'m|'ll|'d)";
const LEAD = String.raw`[^\r\n\p{L}\p{N}]?`;
const UPPER = String.raw`[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]`;
const LOWER = String.raw`[\p{Ll}\p{Lm}\p{Lo}\p{M}]`;
const MARKS = String.raw`\p{M}`;
const WORDS = String.raw`${CONTRACTIONS}|${LEAD}\p{L}+`;
const WORDS_WITH_MARKS = String.raw`${CONTRACTIONS}|${LEAD}[\p{L}${MARKS}]+`;

function casedWords(ending = ""): string {
  return `${LEAD}${UPPER}*${LOWER}+${ending}|${LEAD}${UPPER}+${LOWER}*${ending}`;
}

/** The fingerprint of a tokenizer that splits a text into `words`, digits, punctuation and whitespace. */
function splitInto(words: string, { digitCount = "", slash = "", marks = "" } = {}): string {
  const digits = String.raw`\p{N}${digitCount}`;
  const punctuation = String.raw` ?[^\s\p{L}${marks}\p{N}]+[\r\n${slash}]*`;
  const whitespace = String.raw`\s*[\r\n]+|\s+(?!\S)|\s+`;
  return `Split ${words}|${digits}|${punctuation}|${whitespace}, ByteLevel`;
}

const GPT_4O = splitInto(casedWords(`${CONTRACTIONS}?`), { digitCount: "{1,3}", slash: "/" });

/** DeepSeek V3 splits off digits, then Chinese and Japanese, and then words. Its line ends are not written as escapes. */
const DEEPSEEK_SPLITS = [
  String.raw`\p{N}{1,3}`,
  "[\u4e00-\u9fa5\u3040-\u309f\u30a0-\u30ff]+",
  [
    "[!\"#$%&'()*+,\\-./:;<=>?@\\[\\\\\\]^_`{|}~][A-Za-z]+",
    "[^\r\n\\p{L}\\p{P}\\p{S}]?[\\p{L}\\p{M}]+",
    " ?[\\p{P}\\p{S}]+[\r\n]*",
    "\\s*[\r\n]+|\\s+(?!\\S)|\\s+",
  ].join("|"),
];

/**
 * llama.cpp's name for each byte-level tokenizer, by its `fingerprint`. llama.cpp has several names for some of them.
 * For example, `glm4` and `lfm2` split and merge as `llama-bpe` does, and `pixtral` as `tekken` does.
 */
const BYTE_LEVEL = new Map([
  ["ByteLevel words", "gpt-2"],
  ["Digits, ByteLevel words", "smollm"],
  [splitInto(WORDS), "qwen2"],
  [splitInto(WORDS_WITH_MARKS, { marks: MARKS }), "qwen35"],
  [splitInto(WORDS, { digitCount: "{1,3}" }), "dbrx"],
  [`${splitInto(WORDS, { digitCount: "{1,3}" })}, whole words`, "llama-bpe"],
  [`${splitInto(casedWords(), { slash: "/" })}, whole words`, "tekken"],
  [GPT_4O, "gpt-4o"],
  // This is gpt-oss. llama.cpp never looks its words up whole, and `unmergedTokenNotes` says where that shows.
  [`${GPT_4O}, whole words`, "gpt-4o"],
  [`${DEEPSEEK_SPLITS.map((pattern) => `Split ${pattern}`).join(", ")}, ByteLevel`, "deepseek-v3"],
]);

/** The tokenizers in the manner of SentencePiece, by `fingerprint`. */
const SENTENCE_PIECE = new Map<string, SpacePrefix>([
  ["Prepend ▁, Replace   ▁", "normalizer"],
  ["Replace   ▁", "none"],
  // Gemma's tokenizer also splits at spaces, which does nothing, since it has replaced them all.
  ["Replace   ▁, Split after  ", "none"],
  ["Metaspace ▁ first", "metaspace"],
  ["Metaspace ▁ always", "metaspace"],
  ["Metaspace ▁ never", "none"],
]);

/**
 * Gives the tokenizer of llama.cpp that splits a text as this one does, or undefined if none is known to. With
 * `prefersGemma4` it is Gemma 4's own, wherever that one would do.
 */
export function tokenizerKindOf(definition: Definition, { prefersGemma4 = false } = {}): TokenizerKind | undefined {
  const key = fingerprint(definition);
  const preTokenizer = BYTE_LEVEL.get(key);
  if (preTokenizer !== undefined) return { type: "byteLevel", preTokenizer };
  const spacePrefix = SENTENCE_PIECE.get(key);
  if (spacePrefix === undefined || !definition.model.byte_fallback) return undefined;
  return prefersGemma4 && spacePrefix === "none" ? { type: "gemma4" } : { type: "sentencePiece", spacePrefix };
}

/** The steps by which a tokenizer normalizes and splits a text, in order. */
export function stepsOf({ normalizer, pre_tokenizer }: Definition): Step[] {
  return [normalizer, pre_tokenizer].flatMap((step) =>
    step?.type === "Sequence" ? step.normalizers ?? step.pretokenizers : step ?? []
  ) as Step[];
}

/** A short text that is equal for two tokenizers only if they normalize and split a text alike. */
function fingerprint(definition: Definition): string {
  // Qwen's NFC, which only changes text with separate combining marks, has a key of its own.
  const steps = stepsOf(definition).filter(({ type }) => type !== "NFC");
  const descriptions = steps.map((step) => describeStep(step) ?? "other");
  if (definition.model.ignore_merges) descriptions.push("whole words");
  return descriptions.join(", ");
}

/** Gives undefined for a step, or a setting of one, that no tokenizer of llama.cpp has. */
function describeStep(step: Step): string | undefined {
  const pattern = Object.values(step.pattern ?? {})[0];
  switch (step.type) {
    case "ByteLevel":
      if (step.add_prefix_space) return undefined;
      return step.use_regex === false ? "ByteLevel" : "ByteLevel words";
    case "Digits":
      return step.individual_digits === true ? "Digits" : undefined;
    case "Split":
      if (step.behavior === (step.invert ? "Removed" : "Isolated")) return `Split ${pattern}`;
      return step.behavior === "MergedWithPrevious" && !step.invert ? `Split after ${pattern}` : undefined;
    case "Prepend":
      return `Prepend ${step.prepend}`;
    case "Replace":
      return `Replace ${pattern} ${step.content}`;
    case "Metaspace":
      return step.split === false ? `Metaspace ${step.replacement} ${step.prepend_scheme}` : undefined;
  }
  return undefined;
}
