import { endedBy, mlpBranch, unnormed } from "../branches.ts";
import type { Family } from "./family.ts";
import { llamaDecoder, normedLayout, withBlocks } from "./llama.ts";

const DEFAULTS = { vocab_size: 50304, rms_norm_eps: 1e-5 };
const NORMS = { afterAttention: "post_attention_layernorm", afterMlp: "post_feedforward_layernorm" };

/** OLMo 2: each norm follows its branch, and those of q and k span all heads. */
export const olmo2: Family = {
  type: "olmo2",
  describe(config) {
    const plain = llamaDecoder(this.type, { ...DEFAULTS, ...config });
    const decoder = withBlocks(plain, (_, attention) => [
      endedBy({ norm: "afterAttention" }, unnormed(attention({ wholeNorms: true }))),
      endedBy({ norm: "afterMlp" }, unnormed(mlpBranch(plain.hidden, plain))),
    ]);
    return { decoder, layout: normedLayout(config, NORMS) };
  },
};
