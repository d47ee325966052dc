/**
 * Cuts text into the words that a tokenizer's model sees. Outside ASCII, and for some options, the JavaScript library
 * cuts otherwise than the Rust one that models are trained with. This file closes those gaps and refuses the rest.
 */
import { ByteLevelPreTokenizer, PreTokenizer, SplitPreTokenizer } from "@huggingface/tokenizers";

/** An entry of tokenizer.json's `pre_tokenizer`. */
export interface Step {
  readonly type: string;
  readonly [option: string]: unknown;
}

/** `first` says that the text is the very start of what is being encoded. */
type Cut = (text: string, first: boolean) => string[];

/** SentencePiece's sign for a space. */
const MARK = "▁";

/** JavaScript's `\s` takes in U+FEFF and leaves out U+0085; its `\w` and `\d` are ASCII. */
const SPACE = String.raw`\p{White_Space}`;
const WORD = String.raw`\p{Alphabetic}\p{M}\p{Nd}\p{Pc}\p{Join_Control}`;
const PUNCTUATION = String.raw`\p{P}!-/:-@\[-\x60{-~`;
const GPT2_WORDS = String.raw`'s|'t|'re|'ve|'m|'ll|'d| ?\p{L}+| ?\p{N}+| ?[^${SPACE}\p{L}\p{N}]+` +
  `|${SPACE}+(?![^${SPACE}])|${SPACE}+`;

/**
 * The pre-tokenizer for `step`; throws if it cannot be matched. A SentencePiece-style BPE takes a whole text as one
 * word. Given its `vocabulary`, that word is cut wherever no token could span the cut, which keeps the ids and makes
 * the work linear.
 */
export function preTokenizerOf(step: Step | null, vocabulary?: readonly string[]): PreTokenizer {
  const cuts = step === null ? [] : [cutOf(step)];
  const isWhole = step === null || step.type === "Metaspace" || step.behavior === "MergedWithPrevious";
  if (vocabulary !== undefined && isWhole) cuts.push(beforeMarks(vocabulary));
  const cut = inTurn(cuts);
  return new class extends PreTokenizer {
    pre_tokenize_text(text: string, options?: { section_index?: number }): string[] {
      return cut(text, options?.section_index === 0);
    }
  }();
}

function cutOf(step: Step): Cut {
  const { type, behavior } = step;
  if (type === "Sequence") return inTurn((step.pretokenizers as Step[]).map(cutOf));
  if (type === "Metaspace") return metaspace(step);
  if (type === "Digits") return matching(String.raw`\P{N}+|\p{N}${step.individual_digits ? "" : "+"}`);
  if (type === "Whitespace") return matching(`[${WORD}]+|[^${WORD}${SPACE}]+`);
  if (type === "WhitespaceSplit") return matching(`[^${SPACE}]+`);
  if (type === "Punctuation" && (behavior === "Isolated" || behavior === "Contiguous")) {
    return matching(`[^${PUNCTUATION}]+|[${PUNCTUATION}]${behavior === "Isolated" ? "" : "+"}`);
  }
  if (type === "ByteLevel") {
    const byteLevel = new ByteLevelPreTokenizer({ ...step, type });
    byteLevel.pattern = new RegExp(GPT2_WORDS, "gu");
    return (text) => byteLevel.pre_tokenize_text(text);
  }
  if (type === "Split" && (behavior === "Isolated" || (behavior === "Removed" && step.invert))) {
    const pattern = step.pattern as { Regex: string };
    const split = new SplitPreTokenizer({ type, pattern, behavior, invert: behavior === "Removed" });
    return (text) => split.pre_tokenize_text(text);
  }
  const { String: end } = (step.pattern ?? {}) as { String?: string };
  if (type === "Split" && behavior === "MergedWithPrevious" && end && !step.invert) {
    return (text) => text.split(end).map((word, i, { length }) => i < length - 1 ? word + end : word).filter(Boolean);
  }
  throw new Error(`the pre-tokenizer ${type}${behavior ? ` with behaviour ${behavior}` : ""} is not supported`);
}

function inTurn(cuts: Cut[]): Cut {
  return (text, first) => cuts.reduce((words, cut) => words.flatMap((word, i) => cut(word, first && i === 0)), [text]);
}

function matching(source: string): Cut {
  const pattern = new RegExp(source, "gu");
  return (text) => text.match(pattern) ?? [];
}

function metaspace(step: Step): Cut {
  const mark = String(step.replacement ?? MARK);
  const scheme = step.add_prefix_space === false ? "never" : step.prepend_scheme ?? "always";
  return (text, first) => {
    let marked = text.replaceAll(" ", mark);
    if (!marked.startsWith(mark) && (scheme === "always" || (scheme === "first" && first))) marked = mark + marked;
    return step.split === false ? [marked] : cutBefore(marked, mark, new Set());
  };
}

function beforeMarks(vocabulary: readonly string[]): Cut {
  const joining = new Set<string>();
  vocabulary.forEach((token) => {
    for (let at = token.indexOf(MARK, 1); at > 0; at = token.indexOf(MARK, at + 1)) joining.add(token[at - 1]);
  });
  return (text) => cutBefore(text, MARK, joining);
}

/** Cuts before each `mark`, except after one of the `joining` characters. */
function cutBefore(text: string, mark: string, joining: Set<string>): string[] {
  const words: string[] = [];
  let start = 0;
  for (let at = text.indexOf(mark, 1); at > 0; at = text.indexOf(mark, at + 1)) {
    if (!joining.has(text[at - 1])) words.push(text.slice(start, start = at));
  }
  words.push(text.slice(start));
  return words;
}
