import { z } from "zod";
import { type Metadata, typed } from "../../formats/gguf_metadata.ts";
import { COUNT, parseConfig, SIZE } from "../config.ts";
import { type Decoder, sitesOf } from "../decoder.ts";
import { keySize, latentAttentionBranch } from "../mixers/attention.ts";
import type { LatentKeys } from "../mixers/latent.ts";
import { scoreFactorOfYarn } from "../rope.ts";
import { attentionIn } from "../sites.ts";
import {
  FEED_FORWARD_MODULES,
  feedForwardBranches,
  feedForwardForMlx,
  feedForwardMetadata,
  withFeedForwardModules,
} from "./deepseek_experts.ts";
import type { Family } from "./family.ts";
import { type GgufArchitecture, LLAMA_LIKE, SELECTION_BIAS } from "./gguf.ts";
import type { Layout } from "./layout.ts";
import { llamaDecoder, llamaLayout, withBlocks } from "./llama.ts";
import { likeLlama, missingOf, type MlxArchitecture, ROPE_SCALING } from "./mlx.ts";

const DEFAULTS = {
  vocab_size: 129280,
  hidden_size: 7168,
  intermediate_size: 18432,
  num_hidden_layers: 61,
  num_attention_heads: 128,
  max_position_embeddings: 4096,
};

const FEED_FORWARD_DEFAULTS = {
  moe_intermediate_size: 2048,
  n_routed_experts: 256,
  num_experts_per_tok: 8,
  n_shared_experts: 1,
  n_group: 8,
  topk_group: 4,
  norm_topk_prob: true,
  routed_scaling_factor: 2.5,
  first_k_dense_replace: 3,
};

const ATTENTION = z.object({
  q_lora_rank: SIZE.nullable().default(1536),
  kv_lora_rank: SIZE.default(512),
  qk_nope_head_dim: COUNT.default(128),
  qk_rope_head_dim: COUNT.default(64),
  v_head_dim: COUNT.default(128),
  rope_interleave: z.boolean().default(true),
  attention_bias: z.boolean().default(false),
});

/** transformers gives the norms of the latents this epsilon, whatever `rms_norm_eps` is. */
const LATENT_EPSILON = 1e-6;

function layoutOf(hasBiases: boolean): Layout {
  const layout = llamaLayout({ o: hasBiases });
  return {
    ...layout,
    norms: { ...layout.norms, qLatentNorm: "self_attn.q_a_layernorm", kvLatentNorm: "self_attn.kv_a_layernorm" },
    linears: [
      ...layout.linears,
      { name: "self_attn.q_a_proj", holds: ["qLatent"], bias: hasBiases },
      { name: "self_attn.q_b_proj", holds: ["qFromLatent"], bias: false },
      { name: "self_attn.kv_a_proj_with_mqa", holds: ["kvLatent", "kShared"], bias: hasBiases },
      { name: "self_attn.kv_b_proj", holds: ["kFromLatent", "vFromLatent"], bias: false, interleaved: "heads" },
    ],
  };
}

/** The sizes of a decoder's attention, which are the same in all its blocks. */
function shapeOf(decoder: Decoder): LatentKeys & { keySize: number; queryRank?: number; kvRank: number } {
  const sites = sitesOf(decoder, 0);
  const attention = attentionIn(sites)!.producer;
  const widthOf = (site: string): number | undefined => sites.find(({ name }) => name === site)?.width;
  return {
    ...attention.latent!,
    keySize: keySize(attention),
    queryRank: widthOf("qLatent"),
    kvRank: widthOf("kvLatent")!,
  };
}

/**
 * In this architecture, llama.cpp multiplies the cosines and sines by `attn_factor`, and all of q and k by
 * `attn_factor` · (1 + `yarn_log_multiplier` · ln factor). A multiplier of 0 means its usual YaRN instead.
 */
function yarnMetadata(decoder: Decoder, factor: number): Metadata {
  const { amplitude } = decoder.rope!;
  const factorOnQueries = Math.sqrt(decoder.attentionScale * Math.sqrt(shapeOf(decoder).keySize));
  const multiplier = (factorOnQueries / amplitude - 1) / Math.log(factor);
  if (Math.abs(multiplier) < 1e-9) return {};
  return {
    "rope.scaling.attn_factor": typed.float(amplitude),
    "rope.scaling.yarn_log_multiplier": typed.float(multiplier),
  };
}

const GGUF: GgufArchitecture = {
  ...LLAMA_LIKE,
  name: "deepseek2",
  modules: {
    attn_q: ["q"],
    attn_q_a: ["qLatent"],
    attn_q_b: ["qFromLatent"],
    attn_kv_a_mqa: ["kvLatent", "kShared"],
    attn_k_b: ["kFromLatent"],
    attn_v_b: ["vFromLatent"],
    attn_output: ["o"],
    ...FEED_FORWARD_MODULES,
  },
  norms: { qLatentNorm: "attn_q_a_norm", kvLatentNorm: "attn_kv_a_norm" },
  others: SELECTION_BIAS,
  anyHeadSize: true,
  // Only YaRN changes the scale, and `yarnMetadata` tells llama.cpp of that.
  attentionScale: (decoder) => decoder.attentionScale,
  ropeScalings: ["yarn"],
  yarnMetadata,
  metadata(decoder) {
    const { queryRank = 0, kvRank, keySize, ropeSize } = shapeOf(decoder);
    return {
      ...feedForwardMetadata(decoder),
      // llama.cpp attends to the latent itself, as the key and the value of a single KV head.
      "attention.head_count_kv": typed.count(1),
      "attention.key_length": typed.count(kvRank + ropeSize),
      "attention.value_length": typed.count(kvRank),
      "attention.key_length_mla": typed.count(keySize),
      "attention.value_length_mla": typed.count(decoder.headSize),
      "attention.q_lora_rank": typed.count(queryRank),
      "attention.kv_lora_rank": typed.count(kvRank),
    };
  },
  *differences(decoder) {
    const { layers, vocabulary } = decoder;
    const { queryRank, interleaved } = shapeOf(decoder);
    if (!interleaved) yield "rope_interleave";
    // llama.cpp knows some published models without that latent by their sizes, and does not read their rank.
    const isTakenForLite = layers === 26 || layers === 27 || (layers === 48 && vocabulary === 128256);
    if (queryRank && isTakenForLite) yield `no q_lora_rank in a model of ${layers} layers`;
  },
};

const MLX: MlxArchitecture = {
  experts: "mlp.switch_mlp",
  linears: [
    { name: "self_attn.embed_q", holds: ["kFromLatent"], bias: false, splitByHead: true, transposed: true },
    { name: "self_attn.unembed_out", holds: ["vFromLatent"], bias: false, splitByHead: true },
  ],
  translate(decoder, config) {
    const feedForward = feedForwardForMlx(decoder);
    const attention = parseConfig(ATTENTION, config);
    // transformers would take a `head_dim` for the number of channels with RoPE.
    const ownKeys = { ...feedForward.keys, ...attention, head_dim: attention.qk_rope_head_dim };
    const { keys, missing } = likeLlama(decoder, config, { keys: ownKeys, ropeTypes: ["linear", "yarn"] });
    const isScaleLost = scoreFactorOfYarn({ ...config, ...keys }) !== scoreFactorOfYarn(config);
    const ownMissing = missingOf({
      [ROPE_SCALING]: isScaleLost || missing.length > 0,
      "RoPE without rope_interleave": !attention.rope_interleave,
      "tied embeddings": decoder.tied,
    });
    return { keys, missing: [...ownMissing, ...feedForward.missing] };
  },
};

/** DeepSeek-V3 has latent attention, an MLP in its first layers, and then experts beside a shared expert. */
export const deepseekV3: Family = {
  type: "deepseek_v3",
  hasExperts: true,
  adoptedClasses: [
    "configuration_deepseek.DeepseekV3Config",
    "modeling_deepseek.DeepseekV3Model",
    "modeling_deepseek.DeepseekV3ForCausalLM",
  ],
  describe(raw) {
    const config = parseConfig(ATTENTION, raw);
    const plainSize = config.qk_nope_head_dim;
    const ropeSize = config.qk_rope_head_dim;
    const base = {
      // RoPE covers `ropeSize` channels, and every head has keys and values of its own.
      ...llamaDecoder(this.type, { ...DEFAULTS, ...raw, head_dim: ropeSize, num_key_value_heads: null }),
      headSize: config.v_head_dim,
      attentionScale: scoreFactorOfYarn(raw) * (plainSize + ropeSize) ** -0.5,
    };
    const attention = latentAttentionBranch(base.hidden, {
      heads: base.heads,
      headSize: base.headSize,
      scale: base.attentionScale,
      queryRank: config.q_lora_rank,
      kvRank: config.kv_lora_rank,
      epsilon: LATENT_EPSILON,
      plainSize,
      ropeSize,
      interleaved: config.rope_interleave,
    });
    const feedForward = feedForwardBranches(base, raw, FEED_FORWARD_DEFAULTS);
    const decoder = withBlocks(base, (layer) => [attention, ...feedForward(layer)]);
    return { decoder, layout: withFeedForwardModules(layoutOf(config.attention_bias), decoder, raw) };
  },
  gguf: GGUF,
  mlx: MLX,
};
