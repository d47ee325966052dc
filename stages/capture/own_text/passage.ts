import type { Random } from "../../../base/random.ts";
import { sampleToken } from "../../../models/sampling.ts";
import { CHAT_SHARE, type Openings } from "./openings.ts";

/** Draws are at temperature 1, among this many of the likeliest words. */
const TOP_K = 200;
/** The user's turn has at least this many tokens, and at most this share of the passage. */
const QUESTION = { least: 8, share: 1 / 4 };

/** A run of tokens that the model writes from one random word: plain text, or a user's turn and then the answer. */
export class Passage {
  /** What the template dictates is here before the model has come to it. */
  readonly tokens: number[];
  readonly #openings: Openings;
  readonly #random: Random;
  /** While the user's turn goes on: where it may end, and where it must. */
  #question: { readonly earliest: number; readonly latest: number } | undefined;

  /** `window` is the number of the window that it is part of. */
  constructor(openings: Openings, window: number, length: number, random: Random) {
    const chat = window % CHAT_SHARE === CHAT_SHARE - 1 ? openings.chat : undefined;
    this.#openings = openings;
    this.#random = random;
    this.tokens = [...chat?.before ?? openings.plain, openings.firstToken(random)];
    const start = this.tokens.length;
    this.#question = chat && { earliest: start + QUESTION.least, latest: start + QUESTION.share * length };
  }

  /** Draws what follows the last token from its `logits`, which it changes. */
  extend(logits: Float32Array): void {
    const [{ ends, unknown, chat }, question, { length }] = [this.#openings, this.#question, this.tokens];
    for (const word of unknown) logits[word] = -Infinity;
    if (!question || length < question.earliest) { for (const word of ends) logits[word] = -Infinity; }
    const word = sampleToken(logits, 1, this.#random, { top_k: TOP_K });
    if (question && (ends.includes(word) || length >= question.latest)) {
      this.tokens.push(...chat!.after);
      this.#question = undefined;
    } else this.tokens.push(word);
  }
}
