import type { Decoder } from "../../models/decoder.ts";

/** The sizes of a Llama model or, with `deltaNets`, of a Qwen3.5 or, with `experts`, of a Qwen3 MoE. */
export interface Shape
  extends Pick<Decoder, "layers" | "hidden" | "intermediate" | "heads" | "kvHeads" | "headSize" | "vocabulary"> {
  /** How many of the blocks have a delta net in the place of attention, and the sizes of those. */
  readonly deltaNets?: Readonly<Record<"layers" | "keyHeads" | "heads" | "headSize", number>>;
  /** The experts in every block, and how many of them a token is routed to. Each has the width `intermediate`. */
  readonly experts?: Readonly<Record<"count" | "active", number>>;
}

const LLAMA_3 = { kvHeads: 8, headSize: 128, vocabulary: 128_256 };

/** The sizes of the real models that the benchmark imitates with random weights. */
export const SHAPES = {
  "SmolLM2-135M": {
    layers: 30,
    hidden: 576,
    intermediate: 1536,
    heads: 9,
    kvHeads: 3,
    headSize: 64,
    vocabulary: 49_152,
  },
  "SmolLM2-1.7B": {
    layers: 24,
    hidden: 2048,
    intermediate: 8192,
    heads: 32,
    kvHeads: 32,
    headSize: 64,
    vocabulary: 49_152,
  },
  "Llama-3-8B": { ...LLAMA_3, layers: 32, hidden: 4096, intermediate: 14_336, heads: 32 },
  "Llama-3-70B": { ...LLAMA_3, layers: 80, hidden: 8192, intermediate: 28_672, heads: 64 },
  "Llama-3.1-405B": { ...LLAMA_3, layers: 126, hidden: 16_384, intermediate: 53_248, heads: 128 },
  "Qwen3-30B-A3B": {
    layers: 48,
    hidden: 2048,
    intermediate: 768,
    heads: 32,
    kvHeads: 4,
    headSize: 128,
    vocabulary: 151_936,
    experts: { count: 128, active: 8 },
  },
  "Qwen3.5-27B": {
    layers: 64,
    hidden: 5120,
    intermediate: 17_408,
    heads: 24,
    kvHeads: 4,
    headSize: 256,
    vocabulary: 248_320,
    deltaNets: { layers: 48, keyHeads: 16, heads: 48, headSize: 128 },
  },
} satisfies Record<string, Shape>;

/** Describes a Llama decoder of these sizes, for estimating costs. RoPE is left out, because no estimate uses it. */
export function decoderOf({ deltaNets: _deltaNets, experts: _experts, ...shape }: Shape): Decoder {
  return {
    ...shape,
    family: "llama",
    context: 8192,
    norm: "rms",
    epsilon: 1e-5,
    activation: "silu",
    gated: true,
    rope: null,
    attentionScale: shape.headSize ** -0.5,
    windows: Array(shape.layers).fill(null),
    tied: false,
  };
}
