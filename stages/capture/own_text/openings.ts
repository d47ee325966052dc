/**
 * Under `--calibration self`, the model writes its own calibration text, in passages. This file works out from the
 * tokenizer how a passage opens: as plain text, or as a user's turn in the chat template.
 */
import { range } from "../../../base/array.ts";
import { InputError } from "../../../base/errors.ts";
import type { Random } from "../../../base/random.ts";
import type { Reporter } from "../../../base/reporter.ts";
import type { Message } from "../../../formats/chat_templates.ts";
import type { Tokenizer } from "../../../formats/tokenizer.ts";
import { hashOfOpenings } from "../../input_hashes.ts";
import { passagesIn, type Recipe } from "../../recipe.ts";

/** The template is rendered with this in the place of the user's message, and the result is then split at it. */
const PLACEHOLDER = "Thinquantquestion";
/** This replaces a template's built-in system prompt if that prompt would take up too much of a passage. */
const SHORT_SYSTEM_PROMPT: Message = { role: "system", content: "You are a helpful assistant." };
/** An exchange that a short passage's turn follows. Only what the template puts after its last word is used. */
const EARLIER_TURNS: Message[] = [{ role: "user", content: "Hello" }, {
  role: "assistant",
  content: "Thinquantanswer",
}];
/** This many tokens are drawn for the start of a passage, so that one of them is almost surely printable. */
const FIRST_TOKEN_DRAWS = 64;

/** The token ids that a chat template puts around a user's message. */
export interface ChatOpening {
  readonly before: readonly number[];
  /** The ids from the end of the user's message to the start of the answer. */
  readonly after: readonly number[];
}

/** Everything that the model's own text takes from the tokenizer. */
export interface Openings {
  /** A hash of the tokenizer and of these openings, for the store's key. */
  readonly hash: string;
  /** The ids that the tokenizer puts before any text, such as a BOS token. */
  readonly plain: readonly number[];
  /** This is absent if the model has no usable chat template. */
  readonly chat?: ChatOpening;
  /** The ids that end a text or a turn. */
  readonly endTokens: readonly number[];
  /** The ids that have a row in the model's head but no token in the tokenizer. */
  readonly unusedIds: readonly number[];
  /** Draws an ordinary token with which a passage starts. */
  firstToken(random: Random): number;
  decode(ids: ArrayLike<number>): string;
}

/**
 * Works out the openings for windows of `length` tokens, given the model's end tokens and the size of its vocabulary.
 * If the chat template cannot be used, it warns, and all passages are plain text.
 */
export async function openingsOf(
  tokenizer: Tokenizer,
  { ends: endTokens, vocabulary, length, style }: {
    ends: readonly number[];
    vocabulary: number;
    length: number;
    style: Recipe["ownText"];
  },
  reporter: Reporter,
): Promise<Openings> {
  const { definition, decode } = tokenizer;
  const addedIds = new Set(definition.added_tokens.map(({ id }) => id));
  const baseIds = new Set(Object.values(definition.model.vocab as Record<string, number>));
  const ordinaryIds = range(vocabulary).filter((id) => baseIds.has(id) && !addedIds.has(id) && !endTokens.includes(id));
  const plain = plainOpening(tokenizer);
  let chat: ChatOpening | undefined;
  try {
    chat = await chatOpening(tokenizer, passagesIn(length, style).length / 2, style);
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    reporter.warn(`${error.message} So the model writes only plain text.`);
  }
  const outOfRange = [plain, chat?.before ?? [], chat?.after ?? []].flat().find((id) => id >= vocabulary);
  if (outOfRange !== undefined) {
    throw new InputError(`The tokenizer gives the id ${outOfRange}, but the model has only ${vocabulary} tokens.`);
  }
  return {
    hash: hashOfOpenings(definition, plain, chat, endTokens),
    plain,
    chat,
    endTokens,
    unusedIds: range(vocabulary).filter((id) => !baseIds.has(id) && !addedIds.has(id)),
    firstToken(random): number {
      const drawn = random.sample(ordinaryIds.length, FIRST_TOKEN_DRAWS).map((i) => ordinaryIds[i]);
      // After a control character or a fragment of a character, a model does not write ordinary text.
      const isPrintable = (id: number): boolean => !/[\p{Cc}\ufffd]/u.test(decode([id]));
      return drawn.find(isPrintable) ?? drawn[0];
    },
    decode,
  };
}

/** Finds the special tokens that come before a text, by encoding one letter with and without them. */
function plainOpening(tokenizer: Tokenizer): number[] {
  const withSpecialTokens = tokenizer.encode("a");
  const [letter] = tokenizer.encode("a", { special: false });
  return withSpecialTokens.slice(0, withSpecialTokens.indexOf(letter));
}

/** Returns undefined if there is no chat template, and throws if the template needs more than `maxTokens` tokens. */
async function chatOpening(
  tokenizer: Tokenizer,
  maxTokens: number,
  style: Recipe["ownText"],
): Promise<ChatOpening | undefined> {
  const { templates, render } = await tokenizer.chat();
  if (templates.size === 0) return undefined;
  // A system prompt would fill a short passage, so that opens as a later turn of a conversation does.
  const earlierMessages = style === "short passages" ? [EARLIER_TURNS] : [[], [SHORT_SYSTEM_PROMPT]];
  for (const earlier of earlierMessages) {
    const messages = [...earlier, { role: "user", content: PLACEHOLDER }];
    const rendered = render({ messages, add_generation_prompt: true }, "A turn of --calibration self");
    const turn = rendered.split(EARLIER_TURNS[1].content).at(-1)!;
    const [header, after = []] = turn.split(PLACEHOLDER).map((part) => tokenizer.encode(part, { special: false }));
    const before = turn === rendered ? header : [...plainOpening(tokenizer), ...header];
    if (after.length === 0) {
      throw new InputError("The chat template puts nothing between a user's turn and its answer.");
    }
    if (before.length + after.length <= maxTokens) return { before, after };
  }
  throw new InputError(`The chat template takes over ${Math.floor(maxTokens)} tokens, which is half of a passage.`);
}
