import { z } from "zod";
import { typed } from "../../formats/gguf_metadata.ts";
import { withEnding } from "../branches.ts";
import { type Config, parseConfig } from "../config.ts";
import { type Decoder, sitesByBlock } from "../decoder.ts";
import { mlpBranch } from "../mixers/product.ts";
import type { Branch } from "../sites.ts";
import type { Family } from "./family.ts";
import { ALL_BIASES, type GgufArchitecture, LLAMA_LIKE } from "./gguf.ts";
import { biasedLayout, llamaDecoder, withBlocks } from "./llama.ts";
import { likeLlama, type MlxArchitecture } from "./mlx.ts";

const FACTOR = z.number().positive().default(1);
const FACTORS = z.object({
  embedding_multiplier: FACTOR,
  attention_multiplier: FACTOR,
  residual_multiplier: FACTOR,
  logits_scaling: FACTOR,
});

/** How llama.cpp builds Granite, from which its other kinds differ little. */
export const GRANITE_GGUF: GgufArchitecture = {
  ...LLAMA_LIKE,
  name: "granite",
  biases: ALL_BIASES,
  interleaved: true,
  attentionScale: (decoder) => decoder.attentionScale,
  metadata: (decoder) => ({
    embedding_scale: typed.float(decoder.embeddingScale!),
    "attention.scale": typed.float(decoder.attentionScale),
    residual_scale: typed.float(sitesByBlock(decoder)[0].at(-1)!.ending!.scale!),
    logit_scale: typed.float(1 / decoder.logitScale!),
  }),
};

/** The keys that mlx-lm reads of every Granite, besides Llama's. */
export function graniteMlxKeys(config: Config): Config {
  return {
    ...parseConfig(FACTORS, config),
    attention_bias: config.attention_bias ?? false,
    mlp_bias: config.mlp_bias ?? false,
  };
}

/** How mlx-lm builds Granite. */
export const GRANITE_MLX: MlxArchitecture = {
  derivesHeadSize: true,
  eightBitTensors: /(^head|\.o|\.down)\.weight$/,
  translate: (decoder, config) => likeLlama(decoder, config, { keys: graniteMlxKeys(config) }),
};

/**
 * Builds a decoder with Granite's multipliers. `branches` gives the branches of one layer, and is passed the model's
 * sizes and a function that builds its attention.
 */
export function graniteDecoder(
  family: string,
  config: Config,
  branches: (base: Decoder, attention: () => Branch, layer: number) => Branch[],
): Decoder {
  const factors = parseConfig(FACTORS, config);
  const base = {
    ...llamaDecoder(family, config),
    embeddingScale: factors.embedding_multiplier,
    attentionScale: factors.attention_multiplier,
    logitScale: 1 / factors.logits_scaling,
  };
  const scaled = (branch: Branch): Branch =>
    withEnding({ ...branch.sites.at(-1)!.ending, scale: factors.residual_multiplier }, branch);
  return withBlocks(base, (layer, attention) => branches(base, attention, layer).map(scaled));
}

/** Granite is Llama with constant multipliers on the embeddings, the attention scores, each branch and the logits. */
export const granite: Family = {
  type: "granite",
  describe(config) {
    const decoder = graniteDecoder(this.type, config, (base, attention) => [attention(), mlpBranch(base.hidden, base)]);
    return { decoder, layout: biasedLayout(config) };
  },
  gguf: GRANITE_GGUF,
  mlx: GRANITE_MLX,
};
