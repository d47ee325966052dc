/** Draws calibration windows from all over a text, which is read once and never held in memory as a whole. */
import { Buffer } from "node:buffer";
import { range, rowsOf } from "../../base/array.ts";
import { Random } from "../../base/random.ts";
import type { Tokenizer } from "../tokenizer.ts";
import type { Corpus } from "./corpus.ts";
import { checkTokens, describeWindows, readWindows, type Windows } from "./windows.ts";

/** A segment has this many characters for each token of the window that is taken from it. Prose needs about four. */
const CHARACTERS_PER_TOKEN = 16;
/** This many tokens are dropped at each end of a window, where cutting the text may have split a word. */
const MARGIN_TOKENS = 8;
/** This many segments are kept for each window, so that the windows lie evenly and a blank segment can be skipped. */
const SEGMENTS_PER_WINDOW = 4;

/** One of the equally long segments into which the text is cut. */
interface Segment {
  readonly index: number;
  readonly text: string;
}

/** Divides a text into `count` equal parts, and draws one window of `length` tokens from each. No two overlap. */
export async function spreadWindows(
  corpus: Corpus,
  tokenizer: Tokenizer,
  { length, count, seed }: { length: number; count: number; seed: number },
): Promise<Windows> {
  checkTokens(corpus, count * length);
  const random = new Random(seed, "spread windows");
  const segmentSize = CHARACTERS_PER_TOKEN * (length + 2 * MARGIN_TOKENS);
  const segments = await sampleSegments(corpus.pieces(tokenizer), segmentSize, SEGMENTS_PER_WINDOW * count, random);
  const data = new Int32Array(count * length);
  const windows = { data, shape: [count, length] };

  /** Fills one window from the segments of its part, tried in random order. Gives false if none has enough tokens. */
  function fillWindow(window: number): boolean {
    const [start, end] = partOf(segments.length, count, window);
    for (const i of random.sample(end - start, end - start)) {
      const { text } = segments[start + i];
      const offset = random.below(segmentSize / 2);
      const ids = firstWindow(text.slice(offset), tokenizer, length) ?? firstWindow(text, tokenizer, length);
      if (ids === undefined) continue;
      data.set(ids, window * length);
      return true;
    }
    return false;
  }
  if (segments.length >= count && range(count).every(fillWindow)) return describeWindows(windows, tokenizer, false);

  // The text is short or mostly blank, so all its tokens fit in memory.
  const { tokens, bos } = await readWindows(corpus, tokenizer, { length, minCount: count });
  const chosenRows = range(count).map((window) => {
    const [start, end] = partOf(tokens.shape[0], count, window);
    return start + random.below(end - start);
  });
  chosenRows.forEach((row, window) => data.set(rowsOf(tokens, row, row + 1).data, window * length));
  return describeWindows(windows, tokenizer, bos && chosenRows[0] === 0);
}

/** Divides `total` items into `parts` nearly equal ranges, and gives the range with this index. */
function partOf(total: number, parts: number, index: number): [start: number, end: number] {
  return [Math.floor(index * total / parts), Math.floor((index + 1) * total / parts)];
}

/** Keeps at most `maxCount` segments of `size` characters by reservoir sampling, and gives them in the text's order. */
async function sampleSegments(
  pieces: AsyncIterable<string>,
  size: number,
  maxCount: number,
  random: Random,
): Promise<Segment[]> {
  const reservoir: Segment[] = [];
  let text = "";
  let index = 0;
  for await (const piece of pieces) {
    text += piece;
    while (text.length >= size) {
      const slot = index < maxCount ? index : random.below(index + 1);
      // The segment is copied through a Buffer, because a slice of a string keeps the whole string in memory.
      if (slot < maxCount) reservoir[slot] = { index, text: Buffer.from(text.slice(0, size)).toString() };
      text = text.slice(size);
      index++;
    }
  }
  return reservoir.sort((a, b) => a.index - b.index);
}

/** Gives the token ids of a text's first window, or undefined if it is too short. Little more is tokenized. */
function firstWindow(text: string, tokenizer: Tokenizer, length: number): number[] | undefined {
  const needed = length + 2 * MARGIN_TOKENS;
  for (let characters = 5 * needed;; characters *= 2) {
    const ids = tokenizer.encode(text.slice(0, characters).toWellFormed(), { special: false });
    if (ids.length >= needed) return ids.slice(MARGIN_TOKENS, MARGIN_TOKENS + length);
    if (characters >= text.length) return undefined;
  }
}
