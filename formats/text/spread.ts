/** Windows from all over a text, which is read once and never held whole. */
import { Buffer } from "node:buffer";
import { range, rowsOf } from "../../base/array.ts";
import { Random } from "../../base/random.ts";
import type { Tokenizer } from "../tokenizer.ts";
import type { Corpus } from "./corpus.ts";
import { checkTokens, describeWindows, readWindows, type Windows } from "./windows.ts";

/** A stretch of the text has this many characters for each token of its window. Prose needs about four. */
const CHARACTERS_PER_TOKEN = 16;
/** Tokens that are dropped at each end of a stretch, where a cut may have split a word. */
const MARGIN = 8;
/** Stretches that are kept for each window, so that the windows lie evenly and one of blanks can be passed over. */
const CHOICES = 4;

/** The text's characters from `index` times a stretch's length on. */
interface Stretch {
  readonly index: number;
  readonly text: string;
}

/** `count` windows in the order of the text, one from each of as many parts of it. No two overlap. */
export async function spreadWindows(
  corpus: Corpus,
  tokenizer: Tokenizer,
  { length, count, seed }: { length: number; count: number; seed: number },
): Promise<Windows> {
  checkTokens(corpus, count * length);
  const random = new Random(seed, "spread windows");
  const size = CHARACTERS_PER_TOKEN * (length + 2 * MARGIN);
  const stretches = await sampleStretches(corpus.pieces(tokenizer), size, CHOICES * count, random);
  const data = new Int32Array(count * length);
  const found = stretches.length >= count && range(count).every((window) => {
    const [start, end] = partOf(stretches.length, count, window);
    return random.sample(end - start, end - start).some((i) => {
      const { text } = stretches[start + i];
      const ids = windowAt(text.slice(random.below(size / 2)), tokenizer, length) ?? windowAt(text, tokenizer, length);
      if (ids) data.set(ids, window * length);
      return ids !== undefined;
    });
  });
  if (found) return describeWindows({ data, shape: [count, length] }, tokenizer, false);

  // The text is short, or mostly blank, so all its tokens can be held.
  const { tokens, bos } = await readWindows(corpus, tokenizer, { length, least: count });
  const chosen = range(count).map((window) => partOf(tokens.shape[0], count, window))
    .map(([start, end]) => start + random.below(end - start));
  chosen.forEach((row, window) => data.set(rowsOf(tokens, row, row + 1).data, window * length));
  return describeWindows({ data, shape: [count, length] }, tokenizer, bos && chosen[0] === 0);
}

function partOf(total: number, parts: number, index: number): [start: number, end: number] {
  return [Math.floor(index * total / parts), Math.floor((index + 1) * total / parts)];
}

/** At most `most` of the text's whole stretches, each as likely as any other, in their order. */
async function sampleStretches(
  pieces: AsyncIterable<string>,
  size: number,
  most: number,
  random: Random,
): Promise<Stretch[]> {
  const kept: Stretch[] = [];
  let [text, index] = ["", 0];
  for await (const piece of pieces) {
    for (text += piece; text.length >= size; text = text.slice(size), index++) {
      const place = index < most ? index : random.below(index + 1);
      // A slice alone would keep the whole piece alive.
      if (place < most) kept[place] = { index, text: Buffer.from(text.slice(0, size)).toString() };
    }
  }
  return kept.sort((a, b) => a.index - b.index);
}

/** The first window of a text, if it has one. Little more of the text than that is tokenized. */
function windowAt(text: string, tokenizer: Tokenizer, length: number): number[] | undefined {
  const needed = length + 2 * MARGIN;
  for (let characters = 5 * needed;; characters *= 2) {
    const ids = tokenizer.encode(text.slice(0, characters).toWellFormed(), { special: false });
    if (ids.length >= needed) return ids.slice(MARGIN, MARGIN + length);
    if (characters >= text.length) return undefined;
  }
}
