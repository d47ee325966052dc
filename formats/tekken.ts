/** Converts Mistral's tekken.json, a list of byte strings by rank as in tiktoken, into a tokenizer.json. */
import { Buffer } from "node:buffer";
import { z } from "zod";
import { range } from "../base/array.ts";

/** The name of the file. */
export const TEKKEN_FILE = "tekken.json";

/** The special tokens of the files that list none, in the order of their ids. */
// deno-fmt-ignore
const FIRST_SPECIAL_TOKENS = [
  "<unk>", "<s>", "</s>", "[INST]", "[/INST]", "[AVAILABLE_TOOLS]", "[/AVAILABLE_TOOLS]", "[TOOL_RESULTS]",
  "[/TOOL_RESULTS]", "[TOOL_CALLS]", "[IMG]", "<pad>", "[IMG_BREAK]", "[IMG_END]", "[PREFIX]", "[MIDDLE]", "[SUFFIX]",
  "[SYSTEM_PROMPT]", "[/SYSTEM_PROMPT]", "[TOOL_CONTENT]",
];

const NAMED_TOKENS = { unk_token: "<unk>", bos_token: "<s>", eos_token: "</s>", pad_token: "<pad>" };

/** Published files reserve 1,000 ids for special tokens. The bound keeps a damaged file from exhausting memory. */
const MAX_SPECIAL_TOKENS = 2 ** 16;

/** The character that stands for each byte in a byte-level BPE. Bytes that do not print are moved to 256 and up. */
const BYTE_CHARACTERS = byteCharacters();

function byteCharacters(): string[] {
  let nextFree = 256;
  return range(256).map((byte) => {
    const prints = (byte > 0x20 && byte < 0x7f) || (byte > 0xa0 && byte !== 0xad);
    return String.fromCharCode(prints ? byte : nextFree++);
  });
}

const isInOrder = (tokens: readonly { rank: number }[]): boolean => tokens.every(({ rank }, i) => rank === i);
const OUT_OF_ORDER = "the ranks do not count up from 0";

/** The schema of a tekken.json. */
export const TEKKEN = z.object({
  config: z.object({
    pattern: z.string(),
    default_vocab_size: z.int(),
    default_num_special_tokens: z.int().min(0).max(MAX_SPECIAL_TOKENS),
  }),
  vocab: z.array(z.object({ rank: z.int(), token_bytes: z.string().min(1) })).refine(isInOrder, OUT_OF_ORDER),
  special_tokens: z.array(z.object({ rank: z.int(), token_str: z.string() }))
    .refine(isInOrder, OUT_OF_ORDER)
    .refine((tokens) => tokens.some(({ token_str: text }) => text === NAMED_TOKENS.bos_token), "there is no <s>")
    .nullish(),
}).refine(
  ({ config, vocab }) => {
    const ordinaryTokens = config.default_vocab_size - config.default_num_special_tokens;
    return ordinaryTokens >= 256 && ordinaryTokens <= vocab.length;
  },
  { path: ["config", "default_vocab_size"], error: "it does not fit the number of tokens in vocab" },
).refine(
  ({ config, special_tokens: tokens }) => (tokens ?? FIRST_SPECIAL_TOKENS).length <= config.default_num_special_tokens,
  { path: ["config", "default_num_special_tokens"], error: "there are more special tokens than that" },
);

/** Gives the contents of a tokenizer.json and a tokenizer_config.json that tokenize like this tekken.json. */
export function convertTekken(tekken: z.infer<typeof TEKKEN>): { definition: unknown; config: Record<string, string> } {
  const { pattern, default_vocab_size: size, default_num_special_tokens: specialCount } = tekken.config;
  const listed = tekken.special_tokens?.map(({ token_str: text }) => text) ?? FIRST_SPECIAL_TOKENS;
  const specials = range(specialCount).map((id) => listed[id] ?? `<SPECIAL_${id}>`);
  const ordinary = tekken.vocab.slice(0, size - specialCount).map(({ token_bytes: base64 }) =>
    Array.from(Buffer.from(base64, "base64"), (byte) => BYTE_CHARACTERS[byte]).join("")
  );
  const byteLevel = { type: "ByteLevel", add_prefix_space: false, trim_offsets: true, use_regex: false };
  const split = { type: "Split", pattern: { Regex: pattern }, behavior: "Isolated", invert: false };
  const definition = {
    version: "1.0",
    added_tokens: specials.map((content, id) => ({ id, content, special: true })),
    normalizer: null,
    pre_tokenizer: { type: "Sequence", pretokenizers: [split, byteLevel] },
    post_processor: prependingBos(specials.indexOf(NAMED_TOKENS.bos_token)),
    decoder: byteLevel,
    model: {
      type: "BPE",
      // tiktoken takes a word that is a token whole, whether or not merges lead to it.
      ignore_merges: true,
      vocab: Object.fromEntries([...specials, ...ordinary].map((token, id) => [token, id])),
      merges: mergesOf(ordinary),
    },
  };
  const named = Object.entries(NAMED_TOKENS).filter(([, token]) => specials.includes(token));
  return { definition, config: { tokenizer_class: "PreTrainedTokenizerFast", ...Object.fromEntries(named) } };
}

/** tiktoken joins the two neighbours whose result has the lowest rank. So each way to cut a token in two is a merge. */
function mergesOf(tokens: readonly string[]): string[][] {
  const ranks = new Map(tokens.map((token, rank) => [token, rank]));
  return tokens.flatMap((token) => {
    const cuts = range(token.length - 1).map((i) => [token.slice(0, i + 1), token.slice(i + 1)]);
    const merges = cuts.filter((pair) => pair.every((part) => ranks.has(part)));
    return merges.sort(([left], [otherLeft]) => ranks.get(left)! - ranks.get(otherLeft)!);
  });
}

/** The post-processor that starts each text with BOS. */
function prependingBos(id: number): object {
  const bos = NAMED_TOKENS.bos_token;
  const withBos = (text: string, typeId: number): object[] => [
    { SpecialToken: { id: bos, type_id: typeId } },
    { Sequence: { id: text, type_id: typeId } },
  ];
  return {
    type: "TemplateProcessing",
    single: withBos("A", 0),
    pair: [...withBos("A", 0), ...withBos("B", 1)],
    special_tokens: { [bos]: { id: bos, ids: [id], tokens: [bos] } },
  };
}
