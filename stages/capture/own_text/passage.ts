import type { Random } from "../../../base/random.ts";
import { sampleToken } from "../../../models/sampling.ts";
import type { Candidates } from "./likeliest.ts";
import type { Openings } from "./openings.ts";

/** If the model has a chat template, one window in this many holds conversations. */
const CHAT_WINDOW_PERIOD = 2;
/** Tokens are sampled at temperature 1 from among this many of the likeliest. */
const TOP_K = 200;
/** The model may end the user's turn only after this many tokens. */
const MIN_USER_TURN_TOKENS = 8;
/** The user's turn is cut off at this share of the passage, which leaves room for the answer. */
const MAX_USER_TURN_SHARE = 1 / 4;

/**
 * A passage that the model writes from one random token. It is either plain text, or a user's turn followed by the
 * answer, both written by the model. End tokens are suppressed, so that every passage reaches its full length.
 */
export class Passage {
  /** The token ids so far. A template's tokens are added all at once, so the list can be ahead of the model. */
  readonly tokens: number[];
  readonly #openings: Openings;
  readonly #random: Random;
  /** While the user's turn is being written, these are the lengths of `tokens` at which it may end and must end. */
  #userTurn: { readonly earliestEnd: number; readonly latestEnd: number } | undefined;

  /** `window` is the number of the passage's window in the whole text, and `length` is the length it will have. */
  constructor(openings: Openings, window: number, length: number, random: Random) {
    const isChatWindow = window % CHAT_WINDOW_PERIOD === CHAT_WINDOW_PERIOD - 1;
    const chat = isChatWindow ? openings.chat : undefined;
    this.#openings = openings;
    this.#random = random;
    this.tokens = [...chat?.before ?? openings.plain, openings.firstToken(random)];
    if (chat) {
      const start = this.tokens.length;
      this.#userTurn = { earliestEnd: start + MIN_USER_TURN_TOKENS, latestEnd: start + MAX_USER_TURN_SHARE * length };
    }
  }

  /** Samples the next token from the `logits` of the last one, and appends it. It overwrites some of the logits. */
  extend(logits: Float32Array): void {
    for (const id of this.#openings.unusedIds) logits[id] = -Infinity;
    for (const id of this.#forbiddenEnds()) logits[id] = -Infinity;
    this.#append(sampleToken(logits, 1, this.#random, { top_k: TOP_K }));
  }

  /** Does what `extend` does, given only the `candidateCount` likeliest tokens that are in use. */
  extendFrom({ ids, logits }: Candidates): void {
    const forbidden = this.#forbiddenEnds();
    const allowedLogits = logits.map((logit, i) => (forbidden.includes(ids[i]) ? -Infinity : logit));
    this.#append(ids[sampleToken(allowedLogits, 1, this.#random, { top_k: TOP_K })]);
  }

  /** The end tokens, unless the model may end the user's turn here. */
  #forbiddenEnds(): readonly number[] {
    const mayEndTurn = this.#userTurn !== undefined && this.tokens.length >= this.#userTurn.earliestEnd;
    return mayEndTurn ? [] : this.#openings.endTokens;
  }

  #append(token: number): void {
    const { endTokens, chat } = this.#openings;
    const userTurn = this.#userTurn;
    if (userTurn && (endTokens.includes(token) || this.tokens.length >= userTurn.latestEnd)) {
      this.tokens.push(...chat!.after);
      this.#userTurn = undefined;
    } else {
      this.tokens.push(token);
    }
  }
}

/** The number of tokens that hold the `TOP_K` likeliest even if the end tokens among them are suppressed. */
export function candidateCount({ endTokens }: Openings): number {
  return TOP_K + endTokens.length;
}
