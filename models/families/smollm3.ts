import { z } from "zod";
import { range } from "../../base/array.ts";
import { mlpBranch } from "../mixers/product.ts";
import { COUNT, parseConfig } from "../config.ts";
import type { Family } from "./family.ts";
import { biasedLayout, llamaDecoder, withBlocks } from "./llama.ts";
import { withWindows } from "./windows.ts";

const DEFAULTS = {
  vocab_size: 128256,
  hidden_size: 2048,
  num_hidden_layers: 36,
  num_attention_heads: 16,
  num_key_value_heads: 4,
  max_position_embeddings: 32768,
  rope_theta: 2_000_000,
  tie_word_embeddings: true,
};

/** SmolLM3 is Llama without RoPE in some layers. By default, only those layers get any sliding window. */
export const smollm3: Family = {
  type: "smollm3",
  describe(raw) {
    const base = llamaDecoder(this.type, { ...DEFAULTS, ...raw });
    const config = parseConfig(
      z.object({
        // Despite its name, this has a 1 for each layer with RoPE.
        no_rope_layers: z.array(z.int()).min(base.layers).nullish(),
        no_rope_layer_interval: COUNT.default(4),
        use_sliding_window: z.boolean().default(false),
      }),
      raw,
    );
    const hasRope = (layer: number): boolean =>
      config.no_rope_layers ? config.no_rope_layers[layer] !== 0 : (layer + 1) % config.no_rope_layer_interval !== 0;
    const window = config.use_sliding_window ? raw.sliding_window : null;
    const types = range(base.layers).map((layer) => window && !hasRope(layer) ? "sliding_attention" : "full_attention");
    const decoder = withBlocks(
      withWindows(base, { sliding_window: window, layer_types: raw.layer_types ?? types }),
      (layer, attention) => [attention(hasRope(layer) ? {} : { rope: "none" }), mlpBranch(base.hidden, base)],
    );
    return { decoder, layout: biasedLayout(raw) };
  },
};
