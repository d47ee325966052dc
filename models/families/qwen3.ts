import type { Family } from "./family.ts";
import { normedLayout } from "./llama.ts";
import { qwenDecoder } from "./qwen2.ts";

/** Qwen3 is Llama with an RMSNorm on each head of q and k, before RoPE. */
export const qwen3: Family = {
  type: "qwen3",
  describe(config) {
    return { decoder: qwenDecoder(this.type, { head_dim: 128, ...config }), layout: normedLayout(config) };
  },
};
