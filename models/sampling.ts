import type { Random } from "../base/random.ts";
import type { GenerationSettings } from "../formats/generation_config.ts";

/**
 * A word drawn from softmax(logits / temperature), among those that `top_k`, `top_p` and `min_p` leave, in that order.
 * At temperature 0 it is the first of the likeliest.
 */
export function sampleToken(
  logits: Float32Array,
  temperature: number,
  random: Random,
  settings: GenerationSettings = {},
): number {
  if (!settings.top_k) return drawFrom(logits, temperature, random, settings);
  const words = likeliest(logits, settings.top_k);
  return words[drawFrom(new Float32Array(words.map((word) => logits[word])), temperature, random, settings)];
}

/** Some words, in order, among which are the `count` likeliest. It spares sorting the whole vocabulary. */
function likeliest(logits: Float32Array, count: number): number[] {
  const peaks = logits.slice(0, 2 * count);
  for (let start = peaks.length; start < logits.length; start += peaks.length) {
    const end = Math.min(peaks.length, logits.length - start);
    for (let i = 0; i < end; i++) if (logits[start + i] > peaks[i]) peaks[i] = logits[start + i];
  }
  // Each peak is another word's, so at least `count` words reach this one.
  const [bar, words] = [peaks.sort().at(-count) ?? -Infinity, [] as number[]];
  for (let word = 0; word < logits.length; word++) if (logits[word] >= bar) words.push(word);
  return words;
}

function drawFrom(logits: Float32Array, temperature: number, random: Random, settings: GenerationSettings): number {
  const peak = logits.reduce((a, b) => Math.max(a, b));
  if (temperature === 0) return logits.indexOf(peak);
  const weights = new Float64Array(logits).map((logit) => Math.exp((logit - peak) / temperature));
  const least = leastKept(weights, settings);
  let total = 0;
  const cumulative = weights.map((weight) => total += weight < least ? 0 : weight);
  const draw = random.uniform() * total;
  return cumulative.findIndex((sum) => sum > draw);
}

/** The largest of `weights` is 1. */
function leastKept(weights: Float64Array, { top_k = 0, top_p = 1, min_p = 0 }: GenerationSettings): number {
  if (top_k === 0 && top_p === 1) return min_p;
  const best = weights.toSorted().reverse().subarray(0, top_k || undefined);
  let lacking = top_p * best.reduce((sum, weight) => sum + weight);
  return Math.max(min_p, best.find((weight) => (lacking -= weight) <= 0) ?? best.at(-1)!);
}

/** Makes each word that has been `seen` less likely, in place, as transformers' `repetition_penalty` does. */
export function penalizeRepeats(logits: Float32Array, seen: readonly number[], penalty: number): void {
  for (const word of new Set(seen)) logits[word] *= logits[word] < 0 ? penalty : 1 / penalty;
}
