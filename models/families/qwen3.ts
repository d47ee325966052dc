import type { Family } from "./family.ts";
import { LLAMA_LIKE } from "./gguf.ts";
import { normedLayout } from "./llama.ts";
import { likeLlama } from "./mlx.ts";
import { qwenDecoder } from "./qwen2.ts";

/** Qwen3 is Llama with an RMSNorm on each head of q and k, before RoPE. */
export const qwen3: Family = {
  type: "qwen3",
  describe(config) {
    return { decoder: qwenDecoder(this.type, { head_dim: 128, ...config }), layout: normedLayout(config) };
  },
  gguf: { ...LLAMA_LIKE, name: "qwen3", biases: ["q", "k", "v"], anyHeadSize: true, ranks: true },
  mlx: { translate: likeLlama, lacksAttentionBias: true },
};
