import { z } from "zod";
import { range } from "../../base/array.ts";
import { COUNT, parseConfig } from "../config.ts";
import { mlpBranch } from "../mixers/product.ts";
import type { Family } from "./family.ts";
import { type GgufArchitecture, LLAMA_LIKE } from "./gguf.ts";
import { biasedLayout, llamaDecoder, withBlocks } from "./llama.ts";
import { likeLlama, llamaWindowKeys, type MlxArchitecture } from "./mlx.ts";
import { attentionsOf } from "./patterns.ts";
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

const GGUF: GgufArchitecture = {
  ...LLAMA_LIKE,
  name: "smollm3",
  interleaved: true,
  theta: 2e6,
  *differences(decoder) {
    const lacksRope = attentionsOf(decoder).map((attention) => attention!.rope === "none");
    if (lacksRope.some((lacks, layer) => lacks !== (layer % 4 === 3))) yield "RoPE in all layers but every fourth";
  },
};

const MLX: MlxArchitecture = {
  hasWindows: true,
  translate(decoder, config) {
    const hasRope = attentionsOf(decoder).map((attention) => Number(attention!.rope !== "none"));
    const keys = { ...llamaWindowKeys(decoder, config), no_rope_layers: hasRope };
    return likeLlama(decoder, config, { keys, theta: 2_000_000 });
  },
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
  gguf: GGUF,
  mlx: MLX,
};
