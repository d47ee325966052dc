import { range } from "../../../base/array.ts";
import { InputError } from "../../../base/errors.ts";
import type { Random } from "../../../base/random.ts";
import type { Reporter } from "../../../base/reporter.ts";
import type { Message } from "../../../formats/chat_templates.ts";
import type { Tokenizer } from "../../../formats/tokenizer.ts";
import { hashOfOpenings } from "../../input_hashes.ts";

/** One window in this many goes through the chat template. */
export const CHAT_SHARE = 2;
/** Longer passages would need more cache each, and so make the batches smaller and the text less varied. */
const LONGEST_PASSAGE = 256;
/** Stands for what the user says while the template is rendered. */
const MARK = "Thinquantquestion";
/** Replaces a template's own system prompt, if that leaves too little of a passage. */
const SHORT_SYSTEM: Message = { role: "system", content: "You are a helpful assistant." };

/** What the tokenizer decides of a model's own text. */
export interface Openings {
  /** Of all the rest. */
  readonly hash: string;
  /** What the tokenizer puts before any text. */
  readonly plain: readonly number[];
  /** The template's tokens before the user's words, and from there to the start of the answer. */
  readonly chat?: Record<"before" | "after", readonly number[]>;
  /** The words that end a text or a turn. */
  readonly ends: readonly number[];
  /** The rows of the head that the tokenizer has no word for. */
  readonly unknown: readonly number[];
  firstToken(random: Random): number;
  decode(ids: ArrayLike<number>): string;
}

/** How a window of `length` tokens is cut into equal passages, the last of which may be cut short. */
export function passagesIn(length: number): { count: number; length: number } {
  const count = Math.ceil(length / LONGEST_PASSAGE);
  return { count, length: Math.ceil(length / count) };
}

/** The openings for windows of `length` tokens. Without a usable chat template, all passages are plain text. */
export async function openingsOf(
  tokenizer: Tokenizer,
  { ends, vocabulary, length }: { ends: readonly number[]; vocabulary: number; length: number },
  reporter: Reporter,
): Promise<Openings> {
  const { definition, decode } = tokenizer;
  const added = new Set(definition.added_tokens.map(({ id }) => id));
  const words = new Set(Object.values(definition.model.vocab as Record<string, number>));
  const ordinary = range(vocabulary).filter((id) => words.has(id) && !added.has(id) && !ends.includes(id));
  const marked = tokenizer.encode("a");
  const plain = marked.slice(0, marked.indexOf(tokenizer.encode("a", { special: false })[0]));
  const chat = await chatOpening(tokenizer, passagesIn(length).length / 2).catch((error) => {
    if (!(error instanceof InputError)) throw error;
    return void reporter.warn(`${error.message} So the model writes only plain text.`);
  });
  const stray = [plain, chat?.before ?? [], chat?.after ?? []].flat().find((id) => id >= vocabulary);
  if (stray !== undefined) {
    throw new InputError(`The tokenizer gives the id ${stray}, but the model has only ${vocabulary} words.`);
  }
  return {
    hash: hashOfOpenings(definition, plain, chat, ends),
    plain,
    chat,
    ends,
    unknown: range(vocabulary).filter((id) => !words.has(id) && !added.has(id)),
    firstToken(random): number {
      const drawn = random.sample(ordinary.length, 64).map((i) => ordinary[i]);
      // A part of a character, or a control character, leads to no text.
      return drawn.find((id) => !/[\p{Cc}\ufffd]/u.test(decode([id]))) ?? drawn[0];
    },
    decode,
  };
}

async function chatOpening(tokenizer: Tokenizer, most: number): Promise<Openings["chat"]> {
  const { templates, render } = await tokenizer.chat();
  if (templates.size === 0) return undefined;
  const what = "A turn of --calibration self";
  for (const system of [[], [SHORT_SYSTEM]]) {
    const messages = [...system, { role: "user", content: MARK }];
    const parts = render({ messages, add_generation_prompt: true }, what).split(MARK);
    const [before, after = []] = parts.map((part) => tokenizer.encode(part, { special: false }));
    if (after.length === 0) {
      throw new InputError("The chat template puts nothing between a user's turn and its answer.");
    }
    if (before.length + after.length <= most) return { before, after };
  }
  throw new InputError(`The chat template takes over ${Math.floor(most)} tokens, which is half of a passage.`);
}
