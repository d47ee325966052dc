import { withEnding, withoutInputNorm } from "../branches.ts";
import type { Config } from "../config.ts";
import type { Decoder } from "../decoder.ts";
import { mlpBranch } from "../mixers/product.ts";
import type { Description, Family } from "./family.ts";
import { type GgufArchitecture, LLAMA_LIKE, POST_NORMS } from "./gguf.ts";
import { llamaDecoder, normedLayout, withBlocks } from "./llama.ts";
import { likeLlama } from "./mlx.ts";

export const OLMO_DEFAULTS = { vocab_size: 50304, rms_norm_eps: 1e-5 };
export const OLMO_GGUF: GgufArchitecture = { ...LLAMA_LIKE, name: "olmo2", norms: POST_NORMS };

const NORMS = { afterAttention: "post_attention_layernorm", afterMlp: "post_feedforward_layernorm" };

/** Gives a decoder OLMo's blocks. A layer with a sliding window takes the decoder's `localRope`. */
export function describeOlmo(base: Decoder, config: Config): Description {
  const decoder = withBlocks(base, (layer, attention) => {
    const mixer = attention(base.windows[layer] ? { wholeNorms: true, rope: "local" } : { wholeNorms: true });
    return [
      withEnding({ norm: "afterAttention" }, withoutInputNorm(mixer)),
      withEnding({ norm: "afterMlp" }, withoutInputNorm(mlpBranch(base.hidden, base))),
    ];
  });
  return { decoder, layout: normedLayout(config, NORMS) };
}

/** OLMo 2 has each norm after its branch instead of before it. Its norms of q and k span all heads. */
export const olmo2: Family = {
  type: "olmo2",
  describe(config) {
    return describeOlmo(llamaDecoder(this.type, { ...OLMO_DEFAULTS, ...config }), config);
  },
  gguf: OLMO_GGUF,
  mlx: { translate: likeLlama },
};
