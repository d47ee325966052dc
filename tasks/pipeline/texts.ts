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

/** A passage of this many tokens does not occur in two texts by chance. */
const OVERLAP_TOKENS = 96;

/** Tokenizes the first `count` windows of a corpus, or all of them. With a `seed`, the windows are spread over it. */
export async function loadText(
  corpus: Corpus,
  tokenizer: Tokenizer,
  { length, count, seed, vocabulary }: { length: number; count?: number; seed?: number; vocabulary: number },
): Promise<Text> {
  const windows = count === undefined || seed === undefined
    ? await readWindows(corpus, tokenizer, { length, count })
    : await spreadWindows(corpus, tokenizer, { length, count, seed });
  const unknownId = windows.tokens.data.find((id) => id >= vocabulary);
  if (unknownId !== undefined) {
    throw new InputError(
      `The tokenizer gives the id ${unknownId} in "${corpus.name}", but the model has only ${vocabulary} tokens. ` +
        "They do not belong together.",
    );
  }
  return { ...windows, name: corpus.name, hash: hashOfWindows(windows.tokens) };
}

/** Whether a window of `evaluation` starts with a passage that `calibration` has too. */
export function overlaps(calibration: Text, evaluation: Text): boolean {
  const calibrationIds = calibration.tokens.data;
  const calibrationBytes = Buffer.from(calibrationIds.buffer, calibrationIds.byteOffset, calibrationIds.byteLength);
  const { data: ids, shape: [windows, windowLength] } = evaluation.tokens;
  // Windows follow each other in the text, so a passage may be longer than one of them.
  const passageLength = Math.min(OVERLAP_TOKENS, calibrationIds.length, ids.length);
  return range(windows).some((window) => {
    const start = Math.min(window * windowLength, ids.length - passageLength);
    return calibrationBytes.includes(bytesOf(ids.subarray(start, start + passageLength)));
  });
}
