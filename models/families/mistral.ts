import type { Family } from "./family.ts";
import { LLAMA_GGUF, LLAMA_MLX, llamaDecoder, llamaLayout } from "./llama.ts";
import { withWindows } from "./windows.ts";

const DEFAULTS = {
  intermediate_size: 14336,
  num_key_value_heads: 8,
  max_position_embeddings: 131072,
  sliding_window: 4096,
};

/** Mistral is Llama with a sliding window. */
export const mistral: Family = {
  type: "mistral",
  describe(raw) {
    const config = { ...DEFAULTS, ...raw };
    return { decoder: withWindows(llamaDecoder(this.type, config), config), layout: llamaLayout() };
  },
  gguf: LLAMA_GGUF,
  mlx: LLAMA_MLX,
};
