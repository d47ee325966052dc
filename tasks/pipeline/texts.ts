import { Buffer } from "node:buffer";
import { range } from "../../base/array.ts";
import { InputError } from "../../base/errors.ts";
import { bytesOf } from "../../formats/file_io.ts";
import type { Corpus } from "../../formats/text/corpus.ts";
import { spreadWindows } from "../../formats/text/spread.ts";
import { readWindows } from "../../formats/text/windows.ts";
import type { Tokenizer } from "../../formats/tokenizer.ts";
import { hashOfWindows } from "../../stages/input_hashes.ts";
import type { Text } from "../../stages/run.ts";

/** So many tokens in a row do not recur by chance. */
const TELLING_RUN = 96;

/** The first `count` windows of a corpus, or all of them. With a `seed`, they are spread over it. */
export async function loadText(
  corpus: Corpus,
  tokenizer: Tokenizer,
  { length, count, seed, vocabulary }: { length: number; count?: number; seed?: number; vocabulary: number },
): Promise<Text> {
  const windows = count === undefined || seed === undefined
    ? await readWindows(corpus, tokenizer, { length, count })
    : await spreadWindows(corpus, tokenizer, { length, count, seed });
  const stray = windows.tokens.data.find((id) => id >= vocabulary);
  if (stray !== undefined) {
    throw new InputError(
      `The tokenizer gives the id ${stray} in "${corpus.name}", but the model has only ${vocabulary} words. ` +
        "They do not belong together.",
    );
  }
  return { ...windows, name: corpus.name, hash: hashOfWindows(windows.tokens) };
}

/** Whether a window of `evaluation` starts with a passage that `calibration` has too. */
export function overlaps({ tokens: { data: calibration } }: Text, { tokens: { data, shape } }: Text): boolean {
  const seen = Buffer.from(calibration.buffer, calibration.byteOffset, calibration.byteLength);
  // Windows follow each other in the text, so a passage may be longer than one of them.
  const length = Math.min(TELLING_RUN, calibration.length, data.length);
  return range(shape[0]).map((window) => Math.min(window * shape[1], data.length - length))
    .some((start) => seen.includes(bytesOf(data.subarray(start, start + length))));
}
