import { z } from "zod";
import { endedBy, mlpBranch } from "../branches.ts";
import { parseConfig } from "../config.ts";
import type { Family } from "./family.ts";
import { biasedLayout, llamaDecoder, withBlocks } from "./llama.ts";

const FACTOR = z.number().positive().default(1);
const FACTORS = z.object({
  embedding_multiplier: FACTOR,
  attention_multiplier: FACTOR,
  residual_multiplier: FACTOR,
  logits_scaling: FACTOR,
});

/** Granite: Llama with a factor on the embeddings, the attention scores, each branch and the logits. */
export const granite: Family = {
  type: "granite",
  describe(config) {
    const factors = parseConfig(FACTORS, config);
    const plain = {
      ...llamaDecoder(this.type, config),
      embeddingScale: factors.embedding_multiplier,
      attentionScale: factors.attention_multiplier,
      logitScale: 1 / factors.logits_scaling,
    };
    const ending = { scale: factors.residual_multiplier };
    const decoder = withBlocks(plain, (_, attention) => [
      endedBy(ending, attention()),
      endedBy(ending, mlpBranch(plain.hidden, plain)),
    ]);
    return { decoder, layout: biasedLayout(config) };
  },
};
