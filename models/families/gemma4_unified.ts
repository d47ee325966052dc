import type { Family } from "./family.ts";
import { gemma4 } from "./gemma4.ts";

const DEFAULTS = { max_position_embeddings: 262144, sliding_window: 1024 };

/** Gemma 4 reads these keys, and this family does not. */
const FIXED_KEYS = { hidden_size_per_layer_input: 0, enable_moe_block: false };

/** The language model inside `gemma4_unified` is Gemma 4 without per-layer inputs or experts. */
export const gemma4Unified: Family = {
  type: "gemma4_unified_text",
  hasLayerConfig: true,
  describe(raw) {
    const { decoder, layout } = gemma4.describe({ ...DEFAULTS, ...raw, ...FIXED_KEYS });
    return { decoder: { ...decoder, family: this.type }, layout };
  },
  gguf: gemma4.gguf,
  mlx: {
    ...gemma4.mlx!,
    nestedType: "gemma4_unified",
    translate(decoder, config) {
      const { keys, missing } = gemma4.mlx!.translate(decoder, config);
      return { keys: { ...keys, ...FIXED_KEYS }, missing };
    },
  },
};
