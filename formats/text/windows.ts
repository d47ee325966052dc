import { createHash } from "node:crypto";
import { type NdArray, rowsOf } from "../../base/array.ts";
import { InputError } from "../../base/errors.ts";
import type { Tokenizer } from "../tokenizer.ts";
import type { Corpus } from "./corpus.ts";
import { MAX_TOKENS, MAX_UNBROKEN_CHARACTERS } from "./limits.ts";

/** Windows of a text that do not overlap. */
export interface Windows {
  /** `[count, length]` */
  readonly tokens: NdArray<Int32Array>;
  /** The SHA-256 of the windows' decoded text, the same for every spelling of a file. */
  readonly textSha256: string;
  /** Whether the tokenizer put a special token before the text. Only the first window has it. */
  readonly bos: boolean;
}

/** Characters tokenized at a time, and how many of them are tokenized again with the next batch. */
const BATCH = 1 << 15;
const OVERLAP = 1 << 11;

/**
 * The first `count` windows of a corpus, or all its whole windows, which must be `least` or more. The ids are those of
 * the whole text tokenized at once, but little more than the windows is read.
 */
export async function readWindows(
  corpus: Corpus,
  tokenizer: Tokenizer,
  { length, count: asked, least = 1 }: { length: number; count?: number; least?: number },
): Promise<Windows> {
  // A corpus's own number of windows is the most: with some tokenizers its text gives a few less.
  const count = asked === corpus.windows ? undefined : asked;
  const most = count ?? corpus.windows ?? Infinity;
  const needed = (count ?? least) * length;
  checkTokens(corpus, needed);
  const batches: Int32Array[] = [];
  let found = 0;
  const bos = tokenizer.encode("a")[0] !== tokenizer.encode("a", { special: false })[0];
  for await (const ids of streamIds(corpus, tokenizer)) {
    // A chat template writes the BOS that the tokenizer adds too.
    if (found === 0 && bos && ids[0] === ids[1]) ids.shift();
    batches.push(Int32Array.from(ids));
    found += ids.length;
    if (found >= most * length) break;
    checkTokens(corpus, found);
  }
  if (found < needed) {
    throw new InputError(
      `"${corpus.name}" is too short: ${count ?? least} × ${length} = ${needed} tokens are needed, and ${found} were ` +
        `found. Give more text, or ask for ${found < length ? "" : "fewer or "}shorter windows.`,
    );
  }

  const rows = Math.min(most, Math.floor(found / length));
  const data = new Int32Array(rows * length);
  let filled = 0;
  for (const batch of batches) {
    const part = batch.subarray(0, data.length - filled);
    data.set(part, filled);
    filled += part.length;
  }
  return describeWindows({ data, shape: [rows, length] }, tokenizer, bos);
}

/** Refuses to take more tokens of a text than memory is sure to hold. */
export function checkTokens({ name }: Corpus, tokens: number): void {
  if (tokens <= MAX_TOKENS) return;
  throw new InputError(
    `Cannot take more than ${MAX_TOKENS} tokens of "${name}". Ask for fewer windows with --samples or --eval-windows.`,
  );
}

/** Windows with the hash of their text. */
export function describeWindows(tokens: NdArray<Int32Array>, tokenizer: Tokenizer, bos: boolean): Windows {
  const hash = createHash("sha256");
  for (let row = 0; row < tokens.shape[0]; row++) hash.update(tokenizer.decode(rowsOf(tokens, row, row + 1).data));
  return { tokens, textSha256: hash.digest("hex"), bos };
}

/**
 * The ids of the whole text, batch by batch. A cut changes the tokens beside it, and no place is safe for every
 * tokenizer. So batches overlap, and one hands over to the next in the middle of the overlap, where both agree.
 */
async function* streamIds(corpus: Corpus, tokenizer: Tokenizer): AsyncIterable<number[]> {
  let text = "";
  let given = 0; // Ids at the start of `text` that the batch before has covered.
  let wanted = BATCH;
  for await (const piece of corpus.pieces(tokenizer)) {
    for (let start = 0; start < piece.length; start += BATCH) {
      text += piece.slice(start, start + BATCH);
      if (text.length < wanted) continue;
      const next = handOver(text, tokenizer);
      if (next !== undefined) {
        yield next.settled.slice(given);
        ({ text, given } = next);
        wanted = BATCH;
      } else if (text.length <= MAX_UNBROKEN_CHARACTERS) {
        wanted = 2 * text.length;
      } else {
        throw new InputError(
          `"${corpus.name}" has a run of over ${MAX_UNBROKEN_CHARACTERS} characters with no break between words. ` +
            "Check that it is text.",
        );
      }
    }
  }
  yield tokenizer.encode(text).slice(given);
}

/**
 * The ids of a batch up to the middle of its overlap, the overlap's text, and how many of its own ids lie before that
 * middle. Undefined if the batch and the overlap do not agree around there.
 */
function handOver(text: string, tokenizer: Tokenizer): { settled: number[]; text: string; given: number } | undefined {
  // What follows a run of white space can regroup all of it.
  if (text.slice(-OVERLAP / 8).trim() === "") return undefined;
  const ids = tokenizer.encode(text);
  const overlap = text.slice(-OVERLAP);
  const again = tokenizer.encode(overlap);
  const held = Math.floor(again.length / 2);
  const agree = again.slice(held >> 1).every((id, i, rest) => id === ids[ids.length - rest.length + i]);
  return agree && held >= 4 ? { settled: ids.slice(0, -held), text: overlap, given: again.length - held } : undefined;
}
