import type { Random } from "../base/random.ts";
import type { GenerationSettings } from "../formats/generation_config.ts";

/**
 * A word drawn from softmax(logits / temperature), among those that `top_k`, `top_p` and `min_p` leave, in that order.
 * At temperature 0 it is the first of the likeliest.
 */
export function sampleWord(
  logits: Float32Array,
  temperature: number,
  random: Random,
  settings: GenerationSettings = {},
): number {
  if (!settings.top_k) return drawFrom(logits, temperature, random, settings);
  const words = likeliest(logits, settings.top_k);
  return words[drawFrom(new Float32Array(words.map((word) => logits[word])), temperature, random, settings)];
}

/** The words, in order, that are as likely as the `count` likeliest. Only those that pass a rising bar are sorted. */
function likeliest(logits: Float32Array, count: number): number[] {
  const best = new Float32Array(2 * Math.min(count, logits.length)).fill(-Infinity);
  const [half, words] = [best.length / 2, [] as number[]];
  let [bar, filled] = [-Infinity, 0];
  for (let word = 0; word < logits.length; word++) {
    if (logits[word] < bar) continue;
    words.push(word);
    best[filled++] = logits[word];
    if (filled === half) [bar, filled] = [best.sort()[half], 0];
  }
  bar = best.sort()[half];
  return words.filter((word) => logits[word] >= bar);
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
