import { z } from "zod";
import { withEnding } from "../branches.ts";
import { parseConfig } from "../config.ts";
import { mlpBranch } from "../mixers/product.ts";
import type { Family } from "./family.ts";
import { biasedLayout, llamaDecoder, withBlocks } from "./llama.ts";

const FACTOR = z.number().positive().default(1);
const FACTORS = z.object({
  embedding_multiplier: FACTOR,
  attention_multiplier: FACTOR,
  residual_multiplier: FACTOR,
  logits_scaling: FACTOR,
});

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
};
