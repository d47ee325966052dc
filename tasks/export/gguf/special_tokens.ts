/** The keys that name a model's special tokens, and say which of them llama.cpp adds to a prompt. */
import { type Metadata, typed } from "../../../formats/gguf_metadata.ts";
import type { Tokenizer } from "../../../formats/tokenizer.ts";
import { textConfig } from "../../../models/families/nested.ts";
import type { PlannedRun } from "../format.ts";

/** llama.cpp stops at the three end tokens that a file names, and at any token that is spelt like one of these. */
const END_SLOTS = 3;
const KNOWN_ENDS = ["<|endoftext|>", "<|end_of_text|>", "<|eot_id|>", "<|eom_id|>", "<|im_end|>", "<end_of_turn>"];

/** GGUF's name for each further special token of transformers. The misspelling is the format's. */
const OTHER_ROLES = { unk: "unknown", sep: "seperator", pad: "padding", mask: "mask" };

/** What decides the special tokens, besides the tokenizer. */
export interface PromptRules {
  /** The ids that end a reply, starting with the one that the chat templates write. */
  readonly endTokens: readonly number[];
  /** Only an embedding model keeps the token that its tokenizer appends. A model that writes would stop at it. */
  readonly embeds: boolean;
  /** Whether every prompt starts with BOS, even if the tokenizer adds none. */
  readonly forcesBos: boolean;
}

/** The ids that a tokenizer puts before and after every text. */
export function tokensAround(tokenizer: Tokenizer): { before: number[]; after: number[] } {
  const text = tokenizer.encode("a", { special: false });
  const all = tokenizer.encode("a");
  const start = all.indexOf(text[0]);
  return { before: all.slice(0, start), after: all.slice(start + text.length) };
}

/**
 * Gives the keys without the prefix `tokenizer.ggml.`, the ids that llama.cpp will put before a prompt, and notes on
 * where it will differ from the tokenizer.
 */
export function specialTokensOf(
  { tokenizer, checkpoint }: PlannedRun,
  tokens: readonly string[],
  { endTokens, embeds, forcesBos }: PromptRules,
): { metadata: Metadata; promptStart: number[]; notes: string[] } {
  const configIds = (role: string): unknown[] =>
    [checkpoint.config, textConfig(checkpoint.config)].map((config) => config[`${role}_token_id`]);
  const { before, after } = tokensAround(tokenizer);
  const appended = embeds ? after.slice(-1) : [];
  const [bos] = existingIds(tokens, [before[0], tokenizer.bos, ...configIds("bos")]);
  // llama.cpp can append only the token that the file names as EOS.
  const ends = chooseEndTokens(tokens, [...appended, ...endTokens]);

  const ids: Record<string, number | undefined> = { bos, eos: ends.eos, eom: ends.eom, eot: ends.eot };
  for (const [role, ggufRole] of Object.entries(OTHER_ROLES)) {
    const namedId = tokens.indexOf(tokenizer.named[`${role}_token`]);
    ids[ggufRole] = existingIds(tokens, [namedId, ...configIds(role)]).at(0);
  }
  const metadata: Metadata = {};
  for (const [role, id] of Object.entries(ids)) {
    if (id !== undefined) metadata[`${role}_token_id`] = typed.count(id);
  }
  const addsBos = bos !== undefined && (before.length > 0 || forcesBos);
  metadata.add_bos_token = typed.flag(addsBos);
  metadata.add_eos_token = typed.flag(appended.length > 0);

  const notes: string[] = [];
  if (addsBos && before.length === 0) {
    notes.push("llama.cpp starts every prompt with BOS, as Gemma needs, although this tokenizer adds none.");
  }
  if (after.length > 0 && !embeds) {
    notes.push("The tokenizer appends an end token to every text. llama.cpp will not, since a reply must follow.");
  }
  if (before.length > 1 || (embeds && after.length > 1)) {
    notes.push("The tokenizer puts several tokens at one end of every text, and llama.cpp only the outermost.");
  }
  if (ends.missed.length > 0) {
    const missed = ends.missed.join(", ");
    notes.push(`A GGUF file names ${END_SLOTS} end tokens, so llama.cpp may not stop at the ids ${missed}.`);
  }
  return { metadata, promptStart: addsBos ? [bos] : [], notes };
}

/** Gives the distinct values among `ids` that are the id of a token, in order. */
function existingIds(tokens: readonly string[], ids: readonly unknown[]): number[] {
  return [...new Set(ids)].filter((id) => tokens[id as number]) as number[];
}

/** Fills a file's three keys for end tokens. `missed` are the ids at which llama.cpp will not stop. */
function chooseEndTokens(
  tokens: readonly string[],
  endTokens: readonly number[],
): { eos?: number; eom?: number; eot?: number; missed: number[] } {
  const [eos, ...others] = existingIds(tokens, endTokens);
  // A token that llama.cpp knows by its text needs no key, so it only gets one that is left over.
  const known = others.filter((id) => KNOWN_ENDS.includes(tokens[id]));
  const unknown = others.filter((id) => !known.includes(id));
  const named = [...unknown, ...known].slice(0, END_SLOTS - 1);
  return {
    eos,
    eom: named.length > 1 ? named[0] : undefined,
    eot: named.at(-1),
    missed: unknown.filter((id) => !named.includes(id)),
  };
}
