/** The text and the type that llama.cpp gets for each token, and notes on where it treats added tokens otherwise. */
import { range } from "../../../base/array.ts";
import type { AddedToken, Definition, TokenizerKind } from "../../../formats/gguf_tokenizers.ts";

/** llama.cpp's numbers for the types of tokens. */
const TOKEN = { normal: 1, unknown: 2, control: 3, userDefined: 4, unused: 5, byte: 6 } as const;

/** Gemma 4's marks of thoughts and tool calls. llama.cpp's parser of replies would not see them as control tokens. */
const REPLY_MARKUP = /^<(\|(channel|tool_call|tool_response)|(channel|tool_call|tool_response)\||\|"\|)>$/;

/** Many models forget to mark tokens of these spellings as special, so llama.cpp's converter takes them as such. */
const SPELT_LIKE_CONTROL = /^(<\|.*\|>|<｜.*｜>|<unused.*>|<pad>|<mask>|<2mass>|\[@BOS@\])$/;

/** The text and the type of each id. */
export interface TokenList {
  readonly tokens: readonly string[];
  readonly types: readonly number[];
}

/** Lists the model's `count` ids. An id that the tokenizer lacks is padding. */
export function listTokens(definition: Definition, kind: TokenizerKind, count: number): TokenList {
  const hasPieces = kind.type !== "byteLevel";
  const tokens = range(count).map((id) => `[PAD${id}]`);
  const types: number[] = tokens.map(() => TOKEN.unused);
  const define = (id: number, text: string, type: number): void => {
    if (id >= count) return;
    tokens[id] = text;
    types[id] = kind.type === "sentencePiece" && text === definition.model.unk_token ? TOKEN.unknown : type;
  };
  for (const [text, id] of Object.entries(definition.model.vocab)) {
    const isByte = hasPieces && /^<0x[\dA-F]{2}>$/.test(text);
    define(id, text, isByte ? TOKEN.byte : TOKEN.normal);
  }
  const addedTexts = new Set(definition.added_tokens.map(({ content }) => content));
  for (const token of definition.added_tokens) {
    const { id, content } = token;
    const isPiece = tokens[id] === content;
    if (isControl(token, kind)) {
      define(id, content, TOKEN.control);
    } else if (hasPieces && !isPiece) {
      // llama.cpp refuses a file in which two tokens have one text.
      const text = matchedText(token, kind);
      define(id, addedTexts.has(text) ? content : text, TOKEN.userDefined);
    } else if (!hasPieces || !content.includes("▁")) {
      // Gemma also lists its runs of spaces as added tokens. They stay pieces, or llama.cpp would print their ▁.
      define(id, content, TOKEN.userDefined);
    }
  }
  return { tokens, types };
}

function isControl({ content, special }: AddedToken, kind: TokenizerKind): boolean {
  if (REPLY_MARKUP.test(content)) return false;
  return special === true || (kind.type !== "gemma4" && SPELT_LIKE_CONTROL.test(content));
}

/**
 * The text that an added token stands for, which llama.cpp matches and prints as it is. A normalizer that puts a space
 * before a text also puts one before each token that it normalizes.
 */
function matchedText({ content, normalized }: AddedToken, kind: TokenizerKind): string {
  const hasSpace = normalized && kind.type === "sentencePiece" && kind.spacePrefix === "normalizer";
  return (hasSpace ? " " : "") + content.replaceAll("▁", " ");
}

/** A note if the tokenizer finds some tokens only by looking up whole words, and llama.cpp's `gpt-4o` only merges. */
export function unmergedTokenNotes({ model, added_tokens: added }: Definition, kind: TokenizerKind): string[] {
  if (!model.ignore_merges || kind.type !== "byteLevel" || kind.preTokenizer !== "gpt-4o") return [];
  const known = new Set(
    model.merges.map((merge) => typeof merge === "string" ? merge.replace(" ", "") : merge.join("")),
  );
  for (const { content } of added) known.add(content);
  const unmerged = Object.keys(model.vocab).filter((token) => token.length > 1 && !known.has(token));
  if (unmerged.length === 0) return [];
  return [`llama.cpp splits up ${unmerged.length} words that the tokenizer has as tokens, since no merge gives them.`];
}

/** Notes on the added tokens around which llama.cpp gives other ids than the tokenizer. */
export function addedTokenNotes(
  { added_tokens: added }: Definition,
  kind: TokenizerKind,
  { stripsAfterTokens }: { readonly stripsAfterTokens: boolean },
): string[] {
  const notes: string[] = [];
  const stripping = added.filter(({ lstrip, rstrip }) => lstrip || (rstrip && !stripsAfterTokens));
  if (stripping.length > 0) {
    notes.push(`llama.cpp keeps the spaces that the tokenizer strips beside ${stripping.length} of its added tokens.`);
  }
  const wholeWords = added.filter(({ single_word }) => single_word);
  if (wholeWords.length > 0) {
    notes.push(`llama.cpp also finds ${wholeWords.length} added tokens inside words, where the tokenizer does not.`);
  }
  const beforeStraySpace = added.filter((token) => getsStraySpace(token, kind) && !(token.rstrip && stripsAfterTokens));
  if (beforeStraySpace.length > 0) {
    notes.push(
      `llama.cpp puts a space after ${beforeStraySpace.length} added tokens where the tokenizer does not, and no ` +
        "GGUF file can prevent that. A prompt that holds one of them gets other ids than the model was trained on.",
    );
  }
  return notes;
}

/**
 * llama.cpp starts a new text after every added token, with a space before it. A normalizer does the same, except after
 * the tokens that it normalizes. Metaspace adds no space to a text that has one, or to any text but the first.
 */
function getsStraySpace({ special, normalized }: AddedToken, kind: TokenizerKind): boolean {
  if (kind.type !== "sentencePiece" || special) return false;
  return kind.spacePrefix === "metaspace" || (kind.spacePrefix === "normalizer" && normalized === true);
}
