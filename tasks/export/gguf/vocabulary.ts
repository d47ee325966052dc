/** Writes a tokenizer's vocabulary, merges and special tokens as GGUF metadata. */
import { basename, resolve } from "node:path";
import { range } from "../../../base/array.ts";
import { withPrefix } from "../../../base/records.ts";
import type { PlannedRun } from "../format.ts";
import { type Metadata, typed } from "./file.ts";
import { DEFINITION, type Definition, type TokenizerKind, tokenizerKindOf } from "./tokenizer_kinds.ts";

/** llama.cpp's numbers for the types of tokens. */
const TOKEN = { normal: 1, unknown: 2, control: 3, userDefined: 4, unused: 5, byte: 6 } as const;

/** Gemma 4's marks of thoughts and tool calls. llama.cpp's parser of replies would not see them as control tokens. */
const REPLY_MARKUP = /^<(\|(channel|tool_call|tool_response)|(channel|tool_call|tool_response)\||\|"\|)>$/;

/** llama.cpp stops at the three end tokens that a file names, and at any token that is spelt like one of these. */
const END_SLOTS = 3;
const KNOWN_ENDS = ["<|endoftext|>", "<|end_of_text|>", "<|eot_id|>", "<|eom_id|>", "<|im_end|>", "<end_of_turn>"];

/** The metadata that describes a tokenizer, and notes on where llama.cpp will differ from it. */
export interface Vocabulary {
  readonly metadata: Metadata;
  readonly notes: string[];
}

/**
 * Describes the run's tokenizer, or gives undefined if llama.cpp has none like it. `endTokens` are the ids that end a
 * reply, starting with the one that the chat templates write.
 */
export function vocabularyOf(planned: PlannedRun, endTokens: readonly number[]): Vocabulary | undefined {
  const { tokenizer, checkpoint, run } = planned;
  const definition = DEFINITION.safeParse(tokenizer.definition).data;
  if (!definition) return undefined;
  const kind = tokenizerKindOf(definition);
  if (!kind) return undefined;

  const { tokens, types } = listTokens(definition, kind, checkpoint.decoder.vocabulary);
  const ends = chooseEndTokens(tokens, endTokens);
  const emptyText = tokenizer.encode("");
  const addsBos = emptyText.length > 0 && tokenizer.encode("a")[0] === emptyText[0];
  const addsEos = emptyText.length > (addsBos ? 1 : 0);
  const [bos] = existingIds(tokens, [addsBos ? emptyText[0] : tokenizer.bos, checkpoint.config.bos_token_id]);
  const metadata: Metadata = {
    ...modelMetadata(definition, kind, tokens),
    tokens: typed.list("STRING", tokens),
    token_type: typed.list("INT32", types),
  };
  for (const [role, id] of Object.entries({ bos, eos: ends.eos, eom: ends.eom, eot: ends.eot })) {
    if (id !== undefined) metadata[`${role}_token_id`] = typed.count(id);
  }
  metadata.add_bos_token = typed.flag(addsBos);
  metadata.add_eos_token = typed.flag(addsEos);

  const name = generalName(run.options.model, definition, tokens);
  const notes: string[] = [];
  if (ends.missed.length > 0) {
    const ids = ends.missed.join(", ");
    notes.push(`A GGUF file names ${END_SLOTS} end tokens, so llama.cpp may not stop at the ids ${ids}.`);
  }
  const stripping = definition.added_tokens.filter(({ lstrip, rstrip }) => lstrip || (rstrip && !/phi-?3/i.test(name)));
  if (stripping.length > 0) {
    notes.push(`llama.cpp keeps the spaces that the tokenizer strips beside ${stripping.length} of its added tokens.`);
  }
  return { metadata: { ...withPrefix("tokenizer.ggml.", metadata), "general.name": typed.text(name) }, notes };
}

/** Gives the text and the type of each of the model's `count` ids. An id that the tokenizer lacks is padding. */
function listTokens(definition: Definition, kind: TokenizerKind, count: number): { tokens: string[]; types: number[] } {
  const isSentencePiece = kind.type === "sentencePiece";
  const tokens = range(count).map((id) => `[PAD${id}]`);
  const types: number[] = tokens.map(() => TOKEN.unused);
  const define = (id: number, text: string, type: number): void => {
    if (id >= count) return;
    tokens[id] = text;
    types[id] = isSentencePiece && text === definition.model.unk_token ? TOKEN.unknown : type;
  };
  for (const [text, id] of Object.entries(definition.model.vocab)) {
    const isByte = isSentencePiece && /^<0x[\dA-F]{2}>$/.test(text);
    define(id, text, isByte ? TOKEN.byte : TOKEN.normal);
  }
  for (const { id, content, special } of definition.added_tokens) {
    // Gemma also lists its runs of spaces as added tokens, which llama.cpp would print with their ▁.
    if (isSentencePiece && !special && content.includes("▁") && tokens[id] === content) continue;
    const isControl = special && !REPLY_MARKUP.test(content);
    define(id, content, isControl ? TOKEN.control : TOKEN.userDefined);
  }
  return { tokens, types };
}

/** The keys that name llama.cpp's tokenizer and tell it how to merge. */
function modelMetadata(definition: Definition, kind: TokenizerKind, tokens: readonly string[]): Metadata {
  const { merges } = definition.model;
  if (kind.type === "byteLevel") {
    return {
      model: typed.text("gpt2"),
      pre: typed.text(kind.preTokenizer),
      merges: typed.list("STRING", merges.map((pair) => pair.join(" "))),
    };
  }
  // llama.cpp joins the pair whose result has the highest score, so a token's score is minus its first merge's rank.
  const firstRanks = new Map(merges.map((pair, rank) => [pair.join(""), rank] as const).reverse());
  return {
    model: typed.text("llama"),
    scores: typed.list("FLOAT32", tokens.map((token) => -(firstRanks.get(token) ?? merges.length))),
    add_space_prefix: typed.flag(kind.addsSpacePrefix),
  };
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

/**
 * Gives `general.name`. If that holds "phi-3", llama.cpp strips the spaces after special tokens, and fails to load a
 * model that lacks Phi-3's special tokens. So the name holds it exactly if the tokenizer behaves like Phi-3's.
 */
function generalName(model: string, definition: Definition, tokens: readonly string[]): string {
  const name = basename(resolve(model));
  const stripsSpaces = definition.added_tokens.some(({ rstrip }) => rstrip);
  const hasPhi3Tokens = ["</s>", "<unk>", "<s>", "<|endoftext|>"].every((token) => tokens.includes(token));
  if (!stripsSpaces || !hasPhi3Tokens) return name.replace(/(phi)-?3/gi, "$1 3");
  return /phi-?3/i.test(name) ? name : `${name} (Phi-3)`;
}
