import type { Random } from "../base/random.ts";
import type { GenerationSettings } from "../formats/generation_config.ts";

/**
 * Draws a token id from softmax(logits / temperature), among the tokens that `top_k`, `top_p` and `min_p` leave,
 * applied in that order. At temperature 0 it returns the likeliest token, or the first of them in a tie.
 */
export function sampleToken(
  logits: Float32Array,
  temperature: number,
  random: Random,
  settings: GenerationSettings = {},
): number {
  if (!settings.top_k) return drawIndex(logits, temperature, random, settings);
  const candidates = topKCandidates(logits, settings.top_k);
  const candidateLogits = new Float32Array(candidates.map((token) => logits[token]));
  return candidates[drawIndex(candidateLogits, temperature, random, settings)];
}

/** Returns a short, ascending list of token ids that includes the `k` likeliest, without sorting the vocabulary. */
function topKCandidates(logits: Float32Array, k: number): number[] {
  // The vocabulary is dealt into 2k buckets, and each keeps its largest logit.
  const maxima = logits.slice(0, 2 * k);
  for (let start = maxima.length; start < logits.length; start += maxima.length) {
    const count = Math.min(maxima.length, logits.length - start);
    for (let i = 0; i < count; i++) if (logits[start + i] > maxima[i]) maxima[i] = logits[start + i];
  }
  // The maxima belong to different tokens, so at least k tokens reach the k-th largest of them.
  const threshold = maxima.sort().at(-k) ?? -Infinity;
  const candidates: number[] = [];
  for (let token = 0; token < logits.length; token++) if (logits[token] >= threshold) candidates.push(token);
  return candidates;
}

function drawIndex(logits: Float32Array, temperature: number, random: Random, settings: GenerationSettings): number {
  const maxLogit = logits.reduce((a, b) => Math.max(a, b));
  if (temperature === 0) return logits.indexOf(maxLogit);
  const weights = new Float64Array(logits).map((logit) => Math.exp((logit - maxLogit) / temperature));
  const minWeight = minKeptWeight(weights, settings);
  let total = 0;
  const cumulative = weights.map((weight) => {
    total += weight < minWeight ? 0 : weight;
    return total;
  });
  const draw = random.uniform() * total;
  return cumulative.findIndex((sum) => sum > draw);
}

/** Returns the smallest weight that the filters keep. `weights` are probabilities, scaled so that the largest is 1. */
function minKeptWeight(weights: Float64Array, { top_k = 0, top_p = 1, min_p = 0 }: GenerationSettings): number {
  if (top_k === 0 && top_p === 1) return min_p;
  const descending = weights.toSorted().reverse();
  const topK = top_k ? descending.subarray(0, top_k) : descending;
  let remainingMass = top_p * topK.reduce((sum, weight) => sum + weight);
  for (const weight of topK) {
    remainingMass -= weight;
    if (remainingMass <= 0) return Math.max(min_p, weight);
  }
  return Math.max(min_p, topK.at(-1)!);
}

/** Lowers the logit of each token that has been `seen`, in place, as transformers' `repetition_penalty` does. */
export function penalizeRepeats(logits: Float32Array, seen: readonly number[], penalty: number): void {
  for (const token of new Set(seen)) logits[token] *= logits[token] < 0 ? penalty : 1 / penalty;
}
