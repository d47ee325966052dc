/** Cuts the texts of `--eval` into the windows on which files are compared. */
import { range } from "../../base/array.ts";
import { InputError } from "../../base/errors.ts";
import type { Corpus } from "../../formats/text/corpus.ts";
import { describeWindows } from "../../formats/text/windows.ts";
import { hashOfWindows } from "../../stages/input_hashes.ts";
import type { Text } from "../../stages/run.ts";
import { loadText } from "../pipeline/texts.ts";
import type { Candidate, Source } from "./candidate.ts";

/** By default this many tokens of a text are scored. On GPT-2, a file's KL then has a standard error of about 1%. */
export const DEFAULT_TOKENS = 32_768;

/** Tokenizes `count` windows of a text. Without a count it takes `DEFAULT_TOKENS`, or all of a shorter text. */
export function loadComparedText(corpus: Corpus, source: Source, length: number, count?: number): Promise<Text> {
  const { tokenizer, decoder: { vocabulary } } = source;
  const maxWindows = Math.min(corpus.windows ?? Infinity, Math.ceil(DEFAULT_TOKENS / length));
  const limited = count === undefined ? { ...corpus, windows: maxWindows } : corpus;
  return loadText(limited, tokenizer, { length, count, vocabulary });
}

/**
 * Gives the windows as llama-perplexity has them. If the tokenizer or a file asks for a BOS token, the text starts with
 * it, and it overwrites the first token of every later window.
 */
export function asInLlamaCpp(text: Text, { tokenizer }: Source, files: readonly Candidate[]): Text {
  const { data, shape } = text.tokens;
  const [windowCount, windowLength] = shape;
  const bos = text.bos ? data[0] : files.find(({ bos }) => bos !== undefined)?.bos;
  if (bos === undefined) return text;
  const tokens = { data: data.slice(), shape };
  if (!text.bos) tokens.data.copyWithin(1, 0);
  for (const window of range(windowCount)) tokens.data[window * windowLength] = bos;
  return { ...describeWindows(tokens, tokenizer, true), name: text.name, hash: hashOfWindows(tokens) };
}

/** The positions `[start, end)` of a window that are scored. The last has no next token, and so no loss. */
export function scoredPositions(length: number, likeLlamaCpp: boolean): [number, number] {
  return likeLlamaCpp ? [Math.floor(length / 2), length - 1] : [0, length];
}

/** Refuses a text with a token that a file's vocabulary was cut short of. */
export function checkTokensAreKnown(text: Text, { path, vocabulary }: Candidate): void {
  const unknownId = text.tokens.data.find((id) => id >= vocabulary);
  if (unknownId === undefined) return;
  throw new InputError(`"${text.name}" has the token id ${unknownId}, but ${path} has only ${vocabulary} tokens.`);
}
