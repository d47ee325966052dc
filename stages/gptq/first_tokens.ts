/**
 * Windows in which every token is the first of a sequence of its own. The early blocks must recognize a first token to
 * give it the massive activation that makes it the attention sink, and a sequence without a sink is lost. Any token may
 * come first, but the calibration text has only one first token in each window.
 */
import { type NdArray, range, rowsOf } from "../../base/array.ts";
import type { Backend } from "../../kernels/backend.ts";
import type { Model } from "../../models/decoder.ts";
import { embed } from "../../models/embedding.ts";
import type { Recipe } from "../recipe.ts";
import { DENSE, QUANTIZED, type Streams } from "../streams.ts";

/** The text gets one window of first tokens for this many of its own. */
const TEXT_WINDOWS_PER_WINDOW = 8;

/** The number of windows that the stage gptq takes through the model, for estimates of its needs. */
export function windowsWhileRounding({ calibrationWindows, rounding }: Recipe): number {
  return calibrationWindows + (rounding.addsFirstTokens ? firstTokenWindows(calibrationWindows) : 0);
}

function firstTokenWindows(textWindows: number): number {
  return Math.ceil(textWindows / TEXT_WINDOWS_PER_WINDOW);
}

/** Appends windows of first tokens to a `text` `[windows, length]`. They take its distinct ids at even steps. */
export function withFirstTokens(text: NdArray<Int32Array>): NdArray<Int32Array> {
  const [textWindows, length] = text.shape;
  const windows = firstTokenWindows(textWindows);
  const ids = [...new Set(text.data)];
  const data = new Int32Array((textWindows + windows) * length);
  data.set(text.data);
  for (const slot of range(windows * length)) {
    // The ids are dealt to the windows in turn, so that each window has some from all over the text.
    const window = textWindows + slot % windows;
    data[window * length + Math.floor(slot / windows)] = ids[Math.floor(slot * ids.length / (windows * length))];
  }
  return { data, shape: [textWindows + windows, length] };
}

/** Embeds the windows of `tokens` from `firstWindow` on again, with every token at position 0. */
export async function embedFirstTokens(
  backend: Backend,
  model: Model,
  tokens: NdArray<Int32Array>,
  firstWindow: number,
  streams: Streams,
): Promise<void> {
  for (const window of streams.windows.slice(firstWindow)) {
    const ids = rowsOf(tokens, window, window + 1).data;
    for (const name of [QUANTIZED, DENSE].filter((name) => streams.carries(name, window))) {
      await streams.put(name, window, await embed(backend, model, ids, new Int32Array(ids.length)));
    }
  }
}
