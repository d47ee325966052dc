import { createHash } from "node:crypto";
import { type NdArray, rowsOf } from "../../base/array.ts";
import { InputError } from "../../base/errors.ts";
import type { Tokenizer } from "../tokenizer.ts";
import type { Corpus } from "./corpus.ts";
import { MAX_TOKENS, MAX_UNBROKEN_CHARACTERS } from "./limits.ts";

/** Equally long sequences of a text's token ids, which do not overlap. */
export interface Windows {
  /** The token ids, of shape `[count, length]`. */
  readonly tokens: NdArray<Int32Array>;
  /** The SHA-256 of the windows' decoded text, which does not depend on the file's format or encoding. */
  readonly textSha256: string;
  /** Whether the tokenizer put a special token before the text. Only the first window has it. */
  readonly bos: boolean;
}

/** The text is tokenized in batches of this many characters, and the end of each is tokenized again with the next. */
const BATCH_CHARACTERS = 1 << 15;
const OVERLAP_CHARACTERS = 1 << 11;

/**
 * Gives the first `count` windows of `length` tokens. Without `count` it gives all whole windows, of which there must
 * be at least `minCount`. The ids equal those of the whole text tokenized at once, but little more than needed is read.
 */
export async function readWindows(
  corpus: Corpus,
  tokenizer: Tokenizer,
  { length, count, minCount = 1 }: { length: number; count?: number; minCount?: number },
): Promise<Windows> {
  // The corpus's own number of windows is only an upper limit, because some tokenizers give a few less.
  const exactCount = count === corpus.windows ? undefined : count;
  const maxWindows = exactCount ?? corpus.windows ?? Infinity;
  const minWindows = exactCount ?? minCount;
  const neededTokens = minWindows * length;
  checkTokens(corpus, neededTokens);
  const batches: Int32Array[] = [];
  let tokenCount = 0;
  const bos = tokenizer.encode("a")[0] !== tokenizer.encode("a", { special: false })[0];
  for await (const ids of streamIds(corpus, tokenizer)) {
    // A chat template writes a BOS token, and the tokenizer adds a second one, which is dropped.
    if (tokenCount === 0 && bos && ids[0] === ids[1]) ids.shift();
    batches.push(Int32Array.from(ids));
    tokenCount += ids.length;
    if (tokenCount >= maxWindows * length) break;
    checkTokens(corpus, tokenCount);
  }
  if (tokenCount < neededTokens) {
    const flags = tokenCount < length ? "--seq-len" : `${countFlag(corpus)} or --seq-len`;
    throw new InputError(
      `"${corpus.name}" is too short: ${minWindows} × ${length} = ${neededTokens} tokens are needed, and ` +
        `${tokenCount} were found. Give more text, or lower ${flags}.`,
    );
  }

  const rows = Math.min(maxWindows, Math.floor(tokenCount / length));
  const data = new Int32Array(rows * length);
  let filled = 0;
  for (const batch of batches) {
    const part = batch.subarray(0, data.length - filled);
    data.set(part, filled);
    filled += part.length;
  }
  return describeWindows({ data, shape: [rows, length] }, tokenizer, bos);
}

/** Gives the flag that says how many windows are taken from a corpus. */
function countFlag({ role }: Corpus): string {
  return role === "evaluation" ? "--eval-windows" : "--samples";
}

/** Refuses to take more tokens of a text than memory is sure to hold. */
export function checkTokens(corpus: Corpus, tokens: number): void {
  if (tokens <= MAX_TOKENS) return;
  throw new InputError(
    `Cannot take more than ${MAX_TOKENS} tokens of "${corpus.name}". Ask for fewer windows with ${countFlag(corpus)}.`,
  );
}

/** Wraps token ids `[count, length]` as `Windows`, by hashing their decoded text. */
export function describeWindows(tokens: NdArray<Int32Array>, tokenizer: Tokenizer, bos: boolean): Windows {
  const hash = createHash("sha256");
  for (let row = 0; row < tokens.shape[0]; row++) hash.update(tokenizer.decode(rowsOf(tokens, row, row + 1).data));
  return { tokens, textSha256: hash.digest("hex"), bos };
}

/**
 * Streams the token ids of the whole text, batch by batch. Cutting a text changes the tokens next to the cut, and no
 * place is safe for every tokenizer. So batches overlap, and are joined in the middle of the overlap, where both agree.
 */
async function* streamIds(corpus: Corpus, tokenizer: Tokenizer): AsyncIterable<number[]> {
  let text = "";
  // This many ids at the start of `text` were yielded with the previous batch.
  let repeatedIds = 0;
  let batchLength = BATCH_CHARACTERS;
  for await (const piece of corpus.pieces(tokenizer)) {
    for (let start = 0; start < piece.length; start += BATCH_CHARACTERS) {
      text += piece.slice(start, start + BATCH_CHARACTERS);
      if (text.length < batchLength) continue;
      const split = splitBatch(text, tokenizer);
      if (split !== undefined) {
        yield split.finalIds.slice(repeatedIds);
        text = split.overlap;
        repeatedIds = split.repeatedIds;
        batchLength = BATCH_CHARACTERS;
      } else if (text.length <= MAX_UNBROKEN_CHARACTERS) {
        batchLength = 2 * text.length;
      } else {
        throw new InputError(
          `"${corpus.name}" has a run of over ${MAX_UNBROKEN_CHARACTERS} characters with no break between words. ` +
            "Check that it is text.",
        );
      }
    }
  }
  yield tokenizer.encode(text).slice(repeatedIds);
}

/** A batch that is split in the middle of its overlap with the next batch. */
interface BatchSplit {
  /** The batch's ids up to the split, which no later text can change. */
  readonly finalIds: number[];
  /** The end of the batch's text, with which the next batch starts. */
  readonly overlap: string;
  /** How many of the overlap's ids lie before the split. */
  readonly repeatedIds: number;
}

/** Splits a batch, or gives undefined if the batch and its overlap alone are tokenized differently near the split. */
function splitBatch(text: string, tokenizer: Tokenizer): BatchSplit | undefined {
  // The text that follows a long run of white space can change how the whole run is tokenized.
  if (text.slice(-OVERLAP_CHARACTERS / 8).trim() === "") return undefined;
  const ids = tokenizer.encode(text);
  const overlap = text.slice(-OVERLAP_CHARACTERS);
  const overlapIds = tokenizer.encode(overlap);
  const deferredIds = Math.floor(overlapIds.length / 2);
  // The overlap's first quarter is not compared, since the cut at its start may have changed it.
  const compared = overlapIds.slice(deferredIds >> 1);
  const offset = ids.length - compared.length;
  if (deferredIds < 4 || compared.some((id, i) => id !== ids[offset + i])) return undefined;
  return { finalIds: ids.slice(0, -deferredIds), overlap, repeatedIds: overlapIds.length - deferredIds };
}
