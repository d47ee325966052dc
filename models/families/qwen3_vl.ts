/**
 * The language models of Qwen3-VL. Their RoPE has three axes, but on text those all hold the same position, which makes
 * it ordinary RoPE. So they compute what Qwen3 and Qwen3 MoE do, and differ only in their defaults and their names.
 */
import { isRecord } from "../../base/records.ts";
import { type Metadata, typed } from "../../formats/gguf_metadata.ts";
import type { Config } from "../config.ts";
import { separateExperts, stackedExperts } from "./experts.ts";
import type { Family } from "./family.ts";
import type { GgufArchitecture } from "./gguf.ts";
import type { MlxArchitecture } from "./mlx.ts";
import { qwen3 } from "./qwen3.ts";
import { qwen3Moe } from "./qwen3_moe.ts";

const DEFAULTS = { max_position_embeddings: 128000, rope_theta: 500_000 };

const MOE_DEFAULTS = {
  ...DEFAULTS,
  intermediate_size: 5632,
  num_attention_heads: 16,
  num_key_value_heads: 16,
  moe_intermediate_size: 1408,
  num_experts_per_tok: 4,
  tie_word_embeddings: true,
};
const DEFAULT_EXPERT_COUNT = 60;

/** Qwen3 reads these keys and Qwen3-VL does not. It has no sliding window, and always normalizes its experts' shares. */
const FIXED_KEYS = { use_sliding_window: false, layer_types: null, norm_topk_prob: true };

/** The config of the Qwen3 that computes the same as the language model with this config. */
export function asQwen3(raw: Config): Config {
  return { ...DEFAULTS, ...raw, ...FIXED_KEYS, model_type: qwen3.type };
}

/** The config of the Qwen3 MoE that computes the same as the language model with this config. */
export function asQwen3Moe(raw: Config): Config {
  const count = raw.num_experts ?? DEFAULT_EXPERT_COUNT;
  return { ...MOE_DEFAULTS, num_local_experts: count, ...raw, ...FIXED_KEYS, model_type: qwen3Moe.type };
}

/** The pairs of channels of RoPE's three axes, unless the config has an `mrope_section`. llama.cpp has a fourth axis. */
const DEFAULT_SECTIONS = [24, 20, 20, 0];

/** The vision tower adds to the stream after each of the first few blocks, and llama.cpp must know after how many. */
function deepstackMetadata({ vision_config: vision }: Config): Metadata {
  const layers = isRecord(vision) ? vision.deepstack_visual_indexes : undefined;
  return { n_deepstack_layers: typed.count(Array.isArray(layers) ? layers.length : 0) };
}

function ggufLike({ gguf }: Family, name: string): GgufArchitecture {
  return {
    ...gguf!,
    name,
    biases: [],
    ranks: false,
    theta: DEFAULTS.rope_theta,
    metadata: () => ({ "rope.dimension_sections": typed.list("INT32", DEFAULT_SECTIONS) }),
    towerMetadata: deepstackMetadata,
  };
}

function mlxLike({ mlx }: Family, nestedType: string): MlxArchitecture {
  return {
    ...mlx!,
    nestedType,
    translate(decoder, config) {
      const { keys, missing } = mlx!.translate(decoder, { ...DEFAULTS, ...config });
      return { keys: { ...keys, model_type: decoder.family }, missing };
    },
  };
}

export const qwen3Vl: Family = {
  type: "qwen3_vl_text",
  describe(raw) {
    const { decoder, layout } = qwen3.describe(asQwen3(raw));
    return { decoder: { ...decoder, family: this.type }, layout };
  },
  gguf: ggufLike(qwen3, "qwen3vl"),
  mlx: mlxLike(qwen3, "qwen3_vl"),
};

export const qwen3VlMoe: Family = {
  type: "qwen3_vl_moe_text",
  hasExperts: true,
  describe(raw) {
    const { decoder, layout } = qwen3Moe.describe(asQwen3Moe(raw));
    // The published checkpoints stack the experts as `[experts, in, out]`, and transformers 5 saves them the other way.
    const stacks = stackedExperts("mlp.experts").map((module) => ({ ...module, mayBeTransposed: true }));
    const others = layout.linears.filter(({ name }) => !name.includes("*"));
    return {
      decoder: { ...decoder, family: this.type },
      layout: {
        ...layout,
        linears: [...others, ...stacks],
        stacked: undefined,
        unstacked: separateExperts("mlp.experts"),
      },
    };
  },
  gguf: ggufLike(qwen3Moe, "qwen3vlmoe"),
  mlx: mlxLike(qwen3Moe, "qwen3_vl_moe"),
};
