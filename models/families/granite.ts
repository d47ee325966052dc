import { z } from "zod";
import { typed } from "../../formats/gguf_metadata.ts";
import { withEnding } from "../branches.ts";
import { parseConfig } from "../config.ts";
import { sitesByBlock } from "../decoder.ts";
import { mlpBranch } from "../mixers/product.ts";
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

const GGUF: GgufArchitecture = {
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

const MLX: MlxArchitecture = {
  derivesHeadSize: true,
  eightBitTensors: /(^head|\.o|\.down)\.weight$/,
  translate(decoder, config) {
    const keys = {
      embedding_multiplier: config.embedding_multiplier ?? 1,
      attention_multiplier: config.attention_multiplier ?? 1,
      residual_multiplier: config.residual_multiplier ?? 1,
      logits_scaling: config.logits_scaling ?? 1,
      attention_bias: config.attention_bias ?? false,
      mlp_bias: config.mlp_bias ?? false,
    };
    return likeLlama(decoder, config, { keys });
  },
};

/** Granite is Llama with constant multipliers on the embeddings, the attention scores, each branch and the logits. */
export const granite: Family = {
  type: "granite",
  describe(config) {
    const factors = parseConfig(FACTORS, config);
    const base = {
      ...llamaDecoder(this.type, config),
      embeddingScale: factors.embedding_multiplier,
      attentionScale: factors.attention_multiplier,
      logitScale: 1 / factors.logits_scaling,
    };
    const ending = { scale: factors.residual_multiplier };
    const decoder = withBlocks(base, (_, attention) => [
      withEnding(ending, attention()),
      withEnding(ending, mlpBranch(base.hidden, base)),
    ]);
    return { decoder, layout: biasedLayout(config) };
  },
  gguf: GGUF,
  mlx: MLX,
};
