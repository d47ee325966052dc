import { z } from "zod";
import { parseConfig } from "../config.ts";
import {
  FEED_FORWARD_MODULES,
  feedForwardBranches,
  feedForwardForMlx,
  feedForwardMetadata,
  withFeedForwardModules,
} from "./deepseek_experts.ts";
import type { Family } from "./family.ts";
import { ATTENTION_MODULES, type GgufArchitecture, LLAMA_LIKE, SELECTION_BIAS } from "./gguf.ts";
import { llamaDecoder, llamaLayout, withBlocks } from "./llama.ts";
import { DEFAULT_THETA, likeLlama, missingOf, type MlxArchitecture } from "./mlx.ts";
import { ropeSettings } from "./mlx_rope.ts";

const DEFAULTS = {
  vocab_size: 151552,
  intermediate_size: 10944,
  num_hidden_layers: 46,
  num_attention_heads: 96,
  num_key_value_heads: 8,
  max_position_embeddings: 131072,
  rms_norm_eps: 1e-5,
  partial_rotary_factor: 0.5,
};

const FEED_FORWARD_DEFAULTS = {
  moe_intermediate_size: 1408,
  n_routed_experts: 128,
  num_experts_per_tok: 8,
  n_shared_experts: 1,
  n_group: 1,
  topk_group: 1,
  norm_topk_prob: true,
  routed_scaling_factor: 1,
  first_k_dense_replace: 1,
};

const ATTENTION = z.object({ attention_bias: z.boolean().default(false), use_qk_norm: z.boolean().default(false) });
const HEAD_NORMS = { qNorm: "self_attn.q_norm", kNorm: "self_attn.k_norm" };

const GGUF: GgufArchitecture = {
  ...LLAMA_LIKE,
  name: "glm4moe",
  modules: { ...ATTENTION_MODULES, ...FEED_FORWARD_MODULES },
  norms: { mlpNorm: "post_attention_norm" },
  others: SELECTION_BIAS,
  biases: ["q", "k", "v"],
  anyHeadSize: true,
  metadata: feedForwardMetadata,
};

const MLX: MlxArchitecture = {
  experts: "mlp.switch_mlp",
  translate(decoder, config) {
    const feedForward = feedForwardForMlx(decoder);
    const fraction = ropeSettings(config, DEFAULT_THETA).partial_rotary_factor ?? DEFAULTS.partial_rotary_factor;
    const ownKeys = { ...feedForward.keys, ...parseConfig(ATTENTION, config), partial_rotary_factor: fraction };
    const { keys, missing } = likeLlama(decoder, { ...config, ...ownKeys }, { keys: ownKeys, ropeTypes: [] });
    return {
      // mlx-lm needs this key, although it ignores the value.
      keys: { ...keys, rope_scaling: null },
      missing: [...missing, ...feedForward.missing, ...missingOf({ "tied embeddings": decoder.tied })],
    };
  },
};

/** GLM-4.5 has DeepSeek-V3's experts, and ordinary attention with RoPE on a part of each head. */
export const glm4Moe: Family = {
  type: "glm4_moe",
  hasExperts: true,
  describe(config) {
    const base = llamaDecoder(this.type, { ...DEFAULTS, ...config }, { partial: true });
    const feedForward = feedForwardBranches(base, config, FEED_FORWARD_DEFAULTS);
    const decoder = withBlocks(base, (layer, attention) => [attention(), ...feedForward(layer)]);
    const { attention_bias: hasBiases, use_qk_norm: hasHeadNorms } = parseConfig(ATTENTION, config);
    const layout = llamaLayout({ qkv: hasBiases });
    const norms = { ...layout.norms, ...hasHeadNorms && HEAD_NORMS };
    return { decoder, layout: withFeedForwardModules({ ...layout, norms }, decoder, config) };
  },
  gguf: GGUF,
  mlx: MLX,
};
