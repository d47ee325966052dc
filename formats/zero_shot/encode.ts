import { InputError } from "../../base/errors.ts";
import type { Tokenizer } from "../tokenizer.ts";
import { type Question, stripEnd } from "./question.ts";

/** One option of a multiple-choice question, as token ids. */
export interface EncodedOption {
  /** The context and then the continuation. The last token is only predicted, so it may exceed the model's context. */
  readonly tokens: readonly number[];
  /** The number of tokens in the continuation. */
  readonly scored: number;
  /** The choice's length in Unicode characters, by which `acc_norm` divides the log-likelihood. */
  readonly characters: number;
  /** Whether the start of the context was cut off to fit the model. */
  readonly cut: boolean;
}

/**
 * Tokenizes a question's options as lm-evaluation-harness does. White space at the end of a context moves to the
 * continuation. The continuation's tokens are found by tokenizing the whole text and dropping as many tokens as the
 * context has. A context that is too long is cut on the left.
 */
export function encodeOptions(
  { options, source }: Question,
  tokenizer: Tokenizer,
  limits: { context: number; vocabulary: number },
): EncodedOption[] {
  const startId = tokenizer.bos ?? tokenizer.eos;
  const startText = startId === undefined ? undefined : tokenizer.decode([startId]);
  const encode = (text: string): number[] => {
    const hasStartToken = startText ? text.startsWith(startText) : false;
    return tokenizer.encode(text, { special: !hasStartToken });
  };
  const idsByContext = new Map<string, number[]>();
  return options.map(({ context, choice }) => {
    let contextIds = idsByContext.getOrInsertComputed(context, () => context === "" ? [] : encode(stripEnd(context)));
    const wholeText = `${context} ${choice}`;
    const continuation = contextIds.length > 0
      ? encode(wholeText).slice(contextIds.length)
      : tokenizer.encode(wholeText, { special: false });
    if (contextIds.length === 0) {
      if (startId === undefined) {
        throw new InputError(`${source}, has no context, and the tokenizer no token to start from.`);
      }
      contextIds = [startId];
    }
    if (continuation.length === 0 || continuation.length > limits.context) {
      throw new InputError(
        `${source}, has a choice of ${continuation.length} tokens. This model scores 1 to ${limits.context}.`,
      );
    }
    const allIds = contextIds.concat(continuation);
    const unknownId = allIds.find((id) => id >= limits.vocabulary);
    if (unknownId !== undefined) {
      throw new InputError(
        `${source}, gives the token ${unknownId}, but the model has only ${limits.vocabulary} tokens.`,
      );
    }
    const tokens = allIds.slice(-(limits.context + 1));
    return { tokens, scored: continuation.length, characters: [...choice].length, cut: tokens.length < allIds.length };
  });
}
