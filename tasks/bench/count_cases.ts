import type { SHAPES } from "./shapes.ts";

/** A model, a preset and the memory of the GPU that it would run on. */
export interface CountCase {
  readonly model: keyof typeof SHAPES;
  readonly preset: "paper" | "best" | "q4_k_m";
  readonly deviceGiB: number;
}

/** The cases that the part `counts` offers. The last number in each name is the GPU's memory in GiB. */
export const CASES = {
  "8b-24": { model: "Llama-3-8B", preset: "paper", deviceGiB: 24 },
  "8b-best-24": { model: "Llama-3-8B", preset: "best", deviceGiB: 24 },
  "8b-q4-24": { model: "Llama-3-8B", preset: "q4_k_m", deviceGiB: 24 },
  // The model writes its text with 23 GiB of int8 weights. A count of two blocks is valid only if all of those fit.
  "27b-q4-128": { model: "Qwen3.5-27B", preset: "q4_k_m", deviceGiB: 128 },
  // The same holds for the 28 GiB of this model.
  "30b-q4-80": { model: "Qwen3-30B-A3B", preset: "q4_k_m", deviceGiB: 80 },
  "70b-80": { model: "Llama-3-70B", preset: "paper", deviceGiB: 80 },
  "70b-best-80": { model: "Llama-3-70B", preset: "best", deviceGiB: 80 },
  "70b-24": { model: "Llama-3-70B", preset: "paper", deviceGiB: 24 },
  "70b-best-24": { model: "Llama-3-70B", preset: "best", deviceGiB: 24 },
} satisfies Record<string, CountCase>;

/** The name of a case. */
export type CaseName = keyof typeof CASES;
