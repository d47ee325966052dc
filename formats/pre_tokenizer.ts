/**
 * Pre-tokenization: splits a text into the pieces that BPE then encodes one by one. Outside ASCII, and for some
 * options, the JavaScript library splits differently from the Rust library that models are trained with. This file
 * reproduces the Rust library's splits, and refuses the options for which it cannot.
 */
import { ByteLevelPreTokenizer, PreTokenizer, SplitPreTokenizer } from "@huggingface/tokenizers";

/** An entry of tokenizer.json's `pre_tokenizer`. */
export interface PreTokenizerConfig {
  readonly type: string;
  readonly [option: string]: unknown;
}

/** Splits a text into pieces. `isFirst` says that the text is the very start of what is being encoded. */
type Splitter = (text: string, isFirst: boolean) => string[];

/** SentencePiece's sign for a space. */
const SPACE_MARK = "▁";

/** These classes are Rust's. JavaScript's `\s` has U+FEFF and lacks U+0085, and its `\w` and `\d` are only ASCII. */
const SPACE = String.raw`\p{White_Space}`;
const WORD = String.raw`\p{Alphabetic}\p{M}\p{Nd}\p{Pc}\p{Join_Control}`;
const PUNCTUATION = String.raw`\p{P}!-/:-@\[-\x60{-~`;
const GPT2_PATTERN = String.raw`'s|'t|'re|'ve|'m|'ll|'d| ?\p{L}+| ?\p{N}+| ?[^${SPACE}\p{L}\p{N}]+` +
  `|${SPACE}+(?![^${SPACE}])|${SPACE}+`;

/**
 * Builds the pre-tokenizer for `config`, and throws if it is not supported. A SentencePiece-style BPE takes a whole
 * text as one piece, which is slow for long texts. If its `vocabulary` is passed, that piece is split wherever no token
 * could span the split, which gives the same ids in linear time.
 */
export function preTokenizerOf(config: PreTokenizerConfig | null, vocabulary?: readonly string[]): PreTokenizer {
  const splitters = config === null ? [] : [splitterOf(config)];
  const isSentencePiece = config === null || config.type === "Metaspace" || config.behavior === "MergedWithPrevious";
  if (vocabulary !== undefined && isSentencePiece) splitters.push(tokenBoundarySplitter(vocabulary));
  const split = chain(splitters);
  return new class extends PreTokenizer {
    pre_tokenize_text(text: string, options?: { section_index?: number }): string[] {
      return split(text, options?.section_index === 0);
    }
  }();
}

function splitterOf(config: PreTokenizerConfig): Splitter {
  const { type, behavior } = config;
  if (type === "Sequence") return chain((config.pretokenizers as PreTokenizerConfig[]).map(splitterOf));
  if (type === "Metaspace") return metaspaceSplitter(config);
  if (type === "Digits") return regexSplitter(String.raw`\P{N}+|\p{N}${config.individual_digits ? "" : "+"}`);
  if (type === "Whitespace") return regexSplitter(`[${WORD}]+|[^${WORD}${SPACE}]+`);
  if (type === "WhitespaceSplit") return regexSplitter(`[^${SPACE}]+`);
  if (type === "Punctuation" && (behavior === "Isolated" || behavior === "Contiguous")) {
    return regexSplitter(`[^${PUNCTUATION}]+|[${PUNCTUATION}]${behavior === "Isolated" ? "" : "+"}`);
  }
  if (type === "ByteLevel") {
    const byteLevel = new ByteLevelPreTokenizer({ ...config, type });
    byteLevel.pattern = new RegExp(GPT2_PATTERN, "gu");
    return (text) => byteLevel.pre_tokenize_text(text);
  }
  if (type === "Split" && (behavior === "Isolated" || (behavior === "Removed" && config.invert))) {
    const pattern = config.pattern as { Regex: string };
    const split = new SplitPreTokenizer({ type, pattern, behavior, invert: behavior === "Removed" });
    return (text) => split.pre_tokenize_text(text);
  }
  const delimiter = (config.pattern as { String?: string } | undefined)?.String;
  if (type === "Split" && behavior === "MergedWithPrevious" && delimiter && !config.invert) {
    return (text) => splitAfter(text, delimiter);
  }
  throw new Error(`the pre-tokenizer ${type}${behavior ? ` with behaviour ${behavior}` : ""} is not supported`);
}

/** Applies each splitter to the pieces of the one before it. */
function chain(splitters: Splitter[]): Splitter {
  return (text, isFirst) => {
    let pieces = [text];
    for (const split of splitters) pieces = pieces.flatMap((piece, i) => split(piece, isFirst && i === 0));
    return pieces;
  };
}

/** Takes the matches of a regular expression as the pieces. */
function regexSplitter(source: string): Splitter {
  const pattern = new RegExp(source, "gu");
  return (text) => text.match(pattern) ?? [];
}

function metaspaceSplitter(config: PreTokenizerConfig): Splitter {
  const mark = String(config.replacement ?? SPACE_MARK);
  const scheme = config.add_prefix_space === false ? "never" : config.prepend_scheme ?? "always";
  return (text, isFirst) => {
    const prepends = scheme === "always" || (scheme === "first" && isFirst);
    let marked = text.replaceAll(" ", mark);
    if (prepends && !marked.startsWith(mark)) marked = mark + marked;
    return config.split === false ? [marked] : splitBefore(marked, mark, new Set());
  };
}

/** Splits before each space mark, unless some token holds that mark together with the character before it. */
function tokenBoundarySplitter(vocabulary: readonly string[]): Splitter {
  const joinedToMark = new Set<string>();
  // `forEach` skips the holes of a vocabulary whose ids have gaps.
  vocabulary.forEach((token) => {
    for (let at = token.indexOf(SPACE_MARK, 1); at > 0; at = token.indexOf(SPACE_MARK, at + 1)) {
      joinedToMark.add(token[at - 1]);
    }
  });
  return (text) => splitBefore(text, SPACE_MARK, joinedToMark);
}

/** Splits after each `delimiter`, which stays at the end of its piece. */
function splitAfter(text: string, delimiter: string): string[] {
  const parts = text.split(delimiter);
  const last = parts.pop()!;
  const pieces = parts.map((part) => part + delimiter);
  if (last !== "") pieces.push(last);
  return pieces;
}

/** Splits before each `mark`, unless it follows one of the characters in `exceptAfter`. */
function splitBefore(text: string, mark: string, exceptAfter: Set<string>): string[] {
  const pieces: string[] = [];
  let start = 0;
  for (let at = text.indexOf(mark, 1); at > 0; at = text.indexOf(mark, at + 1)) {
    if (exceptAfter.has(text[at - 1])) continue;
    pieces.push(text.slice(start, at));
    start = at;
  }
  pieces.push(text.slice(start));
  return pieces;
}
