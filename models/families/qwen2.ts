import { z } from "zod";
import { type Config, parseConfig } from "../config.ts";
import type { Decoder } from "../decoder.ts";
import type { Family } from "./family.ts";
import { LLAMA_LIKE } from "./gguf.ts";
import { llamaDecoder, llamaLayout } from "./llama.ts";
import { likeLlama } from "./mlx.ts";
import { withWindows } from "./windows.ts";

const DEFAULTS = {
  vocab_size: 151936,
  intermediate_size: 22016,
  num_key_value_heads: 32,
  max_position_embeddings: 32768,
  sliding_window: 4096,
};

const SWITCHES = z.object({
  use_sliding_window: z.boolean().default(false),
  max_window_layers: z.int().default(28),
});

/**
 * Builds the decoder of a Qwen config. It has a sliding window only under `use_sliding_window`, and then only after the
 * first `max_window_layers` layers.
 */
export function qwenDecoder(family: string, raw: Config): Decoder {
  const switches = parseConfig(SWITCHES, raw);
  const config = { ...DEFAULTS, ...raw, ...(switches.use_sliding_window ? {} : { sliding_window: null }) };
  return withWindows(llamaDecoder(family, config), config, switches.max_window_layers);
}

/** Qwen2 and Qwen2.5 are Llama with biases on q, k and v. */
export const qwen2: Family = {
  type: "qwen2",
  describe(config) {
    return { decoder: qwenDecoder(this.type, config), layout: llamaLayout({ qkv: true }) };
  },
  gguf: { ...LLAMA_LIKE, name: "qwen2", biases: ["q", "k", "v"] },
  mlx: { translate: likeLlama, derivesHeadSize: true },
};
