import { withEnding, withoutInputNorm } from "../branches.ts";
import { mlpBranch } from "../mixers/product.ts";
import type { Family } from "./family.ts";
import { LLAMA_LIKE, POST_NORMS } from "./gguf.ts";
import { llamaDecoder, normedLayout, withBlocks } from "./llama.ts";
import { likeLlama } from "./mlx.ts";

const DEFAULTS = { vocab_size: 50304, rms_norm_eps: 1e-5 };
const NORMS = { afterAttention: "post_attention_layernorm", afterMlp: "post_feedforward_layernorm" };

/** OLMo 2 has each norm after its branch instead of before it. Its norms of q and k span all heads. */
export const olmo2: Family = {
  type: "olmo2",
  describe(config) {
    const base = llamaDecoder(this.type, { ...DEFAULTS, ...config });
    const decoder = withBlocks(base, (_, attention) => [
      withEnding({ norm: "afterAttention" }, withoutInputNorm(attention({ wholeNorms: true }))),
      withEnding({ norm: "afterMlp" }, withoutInputNorm(mlpBranch(base.hidden, base))),
    ]);
    return { decoder, layout: normedLayout(config, NORMS) };
  },
  gguf: { ...LLAMA_LIKE, name: "olmo2", norms: POST_NORMS },
  mlx: { translate: likeLlama },
};
