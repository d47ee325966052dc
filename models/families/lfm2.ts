import { z } from "zod";
import { range } from "../../base/array.ts";
import { typed } from "../../formats/gguf_metadata.ts";
import { expertsBranch } from "../branches.ts";
import { type Config, ConfigError, COUNT, parseConfig, SIZE } from "../config.ts";
import { type Decoder, sitesByBlock } from "../decoder.ts";
import { mlpBranch } from "../mixers/product.ts";
import { shortConvolutionBranch } from "../mixers/short_convolution.ts";
import { type Branch, expertsIn, type RoutingRule, sitesProducedBy } from "../sites.ts";
import { expertCounts, separateExperts, stackedExperts } from "./experts.ts";
import type { Family } from "./family.ts";
import { EXPERT_MODULES, type GgufArchitecture, LLAMA_LIKE, SELECTION_BIAS, sigmoidRoutingMetadata } from "./gguf.ts";
import type { Layout } from "./layout.ts";
import { llamaDecoder, llamaLayout, withBlocks } from "./llama.ts";
import { likeLlama, type MlxArchitecture, qwenExpertKeys, type Translation } from "./mlx.ts";
import { attentionsOf, expertsOf, kvHeadsByLayer } from "./patterns.ts";

const THETA = 1_000_000;
const DEFAULTS = { vocab_size: 65536, num_key_value_heads: 8, max_position_embeddings: 128000, rope_theta: THETA };

const CONFIG = z.object({
  norm_eps: z.number().nonnegative().default(1e-5),
  tie_word_embeddings: z.boolean().default(true),
  tie_embedding: z.boolean().optional(),
  conv_bias: z.boolean().default(false),
  conv_L_cache: COUNT.min(2).default(3),
  full_attn_idxs: z.array(z.int().nonnegative()).nullish(),
});

const MLP = z.object({
  intermediate_size: SIZE.default(12288),
  block_ff_dim: SIZE.optional(),
  block_auto_adjust_ff_dim: z.boolean().default(true),
  block_ffn_dim_multiplier: z.number().positive().nullable().default(1),
  block_multiple_of: SIZE.default(256),
});

const MOE = z.object({
  moe_intermediate_size: SIZE.default(1792),
  num_dense_layers: z.int().nonnegative().default(2),
  use_expert_bias: z.boolean().default(true),
  norm_topk_prob: z.boolean().default(true),
  routed_scaling_factor: z.number().positive().default(1),
});

/** The width of the MLP, which the config gives only before an adjustment. */
function mlpWidth(raw: Config): number {
  const config = parseConfig(MLP, raw);
  const { block_ffn_dim_multiplier: multiplier, block_multiple_of: multiple } = config;
  const width = config.block_ff_dim ?? config.intermediate_size;
  if (!config.block_auto_adjust_ff_dim) return width;
  const twoThirds = Math.floor(2 * width / 3);
  return multiplier === null ? twoThirds : multiple * Math.ceil(Math.floor(multiplier * twoThirds) / multiple);
}

/** Builds a decoder in which each block has a short convolution or attention, and then the branch of `feedForward`. */
function lfm2Decoder(family: string, raw: Config, feedForward: (base: Decoder, layer: number) => Branch): Decoder {
  const config = parseConfig(CONFIG, raw);
  const base = llamaDecoder(family, {
    ...DEFAULTS,
    ...raw,
    hidden_act: "silu",
    rms_norm_eps: config.norm_eps,
    tie_word_embeddings: config.tie_embedding ?? config.tie_word_embeddings,
  });
  const typeList = z.array(z.enum(["conv", "full_attention"])).length(base.layers).nullish();
  const types = parseConfig(typeList, raw.layer_types, "layer_types");
  const hasAttention = (layer: number): boolean =>
    types ? types[layer] === "full_attention" : config.full_attn_idxs?.includes(layer) ?? true;
  const convolution = shortConvolutionBranch(base.hidden, {
    kernelSize: config.conv_L_cache,
    hasBias: config.conv_bias,
  });
  return withBlocks(
    base,
    (layer, attention) => [hasAttention(layer) ? attention() : convolution, feedForward(base, layer)],
  );
}

/** The names of the layers of the MLP and of each expert. */
const PROJECTIONS = { gate: "w1", up: "w3", down: "w2" };

function lfm2Layout(raw: Config): Layout {
  const { conv_bias: bias } = parseConfig(CONFIG, raw);
  return {
    ...llamaLayout(),
    norms: {
      attentionNorm: "operator_norm",
      mlpNorm: "ffn_norm",
      qNorm: "self_attn.q_layernorm",
      kNorm: "self_attn.k_layernorm",
    },
    linears: [
      ...["q", "k", "v"].map((linear) => ({ name: `self_attn.${linear}_proj`, holds: [linear], bias: false })),
      { name: "self_attn.out_proj", holds: ["o"], bias: false },
      { name: "conv.in_proj", holds: ["convB", "convC", "convX"], bias },
      { name: "conv.out_proj", holds: ["convOut"], bias },
      ...Object.entries(PROJECTIONS).map(([linear, name]) => ({
        name: `feed_forward.${name}`,
        holds: [linear],
        bias: false,
      })),
    ],
    others: { "conv.taps": "conv.conv.weight", "conv.convolutionBias": "conv.conv.bias" },
    norm: "embedding_norm",
  };
}

/** The size of the convolutions' kernels. A model that has none gets the usual size. */
function kernelSizeOf(decoder: Decoder): number {
  return sitesProducedBy("shortConvolution", sitesByBlock(decoder).flat()).at(0)?.producer.kernelSize ?? 3;
}

const GGUF: GgufArchitecture = {
  ...LLAMA_LIKE,
  name: "lfm2",
  modules: {
    ...LLAMA_LIKE.modules,
    "shortconv.in_proj": ["convB", "convC", "convX"],
    "shortconv.out_proj": ["convOut"],
  },
  others: { "conv.taps": "shortconv.conv.weight" },
  finalNorm: "token_embd_norm",
  theta: THETA,
  metadata: (decoder) => ({
    "attention.head_count_kv": kvHeadsByLayer(decoder),
    "shortconv.l_cache": typed.count(kernelSizeOf(decoder)),
  }),
};

/** Translates what both families have, and adds the further `keys`. */
function translateForMlx(decoder: Decoder, config: Config, keys: Config): Translation {
  const attentions = attentionsOf(decoder);
  const common = {
    norm_eps: decoder.epsilon,
    conv_bias: config.conv_bias ?? false,
    conv_L_cache: kernelSizeOf(decoder),
    full_attn_idxs: range(decoder.layers).filter((layer) => attentions[layer]),
  };
  return likeLlama(decoder, config, { keys: { ...common, ...keys }, theta: THETA, ropeTypes: ["default"] });
}

const MLX: MlxArchitecture = {
  derivesHeadSize: true,
  alwaysTied: true,
  translate: (decoder, config) =>
    translateForMlx(decoder, config, {
      block_dim: decoder.hidden,
      block_ff_dim: decoder.intermediate,
      block_auto_adjust_ff_dim: false,
      block_ffn_dim_multiplier: config.block_ffn_dim_multiplier ?? 1,
      block_multiple_of: config.block_multiple_of ?? 256,
    }),
};

/** LFM2 has a gated short convolution in most blocks, and attention with norms on q and k in the others. */
export const lfm2: Family = {
  type: "lfm2",
  describe(raw) {
    const sizes = { hidden_size: 2560, ...raw, intermediate_size: mlpWidth(raw) };
    return { decoder: lfm2Decoder(this.type, sizes, (base) => mlpBranch(base.hidden, base)), layout: lfm2Layout(raw) };
  },
  gguf: GGUF,
  mlx: MLX,
};

/** The number of blocks that have an MLP. They come before those with experts. */
function denseLayersOf(decoder: Decoder): number {
  return sitesByBlock(decoder).filter((sites) => !expertsIn(sites)).length;
}

const MOE_GGUF: GgufArchitecture = {
  ...GGUF,
  name: "lfm2moe",
  modules: { ...GGUF.modules, ...EXPERT_MODULES },
  others: { ...GGUF.others, ...SELECTION_BIAS },
  metadata: (decoder) => ({
    ...GGUF.metadata!(decoder),
    ...sigmoidRoutingMetadata(expertsOf(decoder)!),
    leading_dense_block_count: typed.count(denseLayersOf(decoder)),
  }),
  *differences(decoder) {
    const { hasSelectionBias, normalized, scale } = expertsOf(decoder)!;
    if (!hasSelectionBias) yield "experts with an expert_bias";
    if (!normalized || scale !== 1) yield "routing weights that sum to 1";
  },
};

const MOE_MLX: MlxArchitecture = {
  ...MLX,
  experts: "feed_forward.switch_mlp",
  eightBitTensors: /\.router\.weight$/,
  linears: ["gate", "up", "down"].map((linear) => ({
    name: `feed_forward.${linear}_proj`,
    holds: [linear],
    bias: false,
  })),
  translate(decoder, config) {
    const experts = expertsOf(decoder)!;
    return translateForMlx(decoder, config, {
      ...qwenExpertKeys(experts),
      num_dense_layers: denseLayersOf(decoder),
      use_expert_bias: experts.hasSelectionBias ?? false,
    });
  },
};

/** LFM2 MoE has experts in the place of the MLP, in all blocks but the first few. */
export const lfm2Moe: Family = {
  type: "lfm2_moe",
  hasExperts: true,
  describe(raw) {
    const config = parseConfig(MOE, raw);
    const routing: RoutingRule = {
      ...expertCounts(raw, { count: 32, active: 4 }),
      scoring: "sigmoid",
      ...config.use_expert_bias && { hasSelectionBias: true },
      normalized: config.norm_topk_prob,
      scale: config.routed_scaling_factor,
    };
    const sizes = { hidden_size: 2048, intermediate_size: 7168, ...raw };
    const decoder = lfm2Decoder(this.type, sizes, (base, layer) => {
      if (layer < config.num_dense_layers) return mlpBranch(base.hidden, base);
      return expertsBranch(base.hidden, { ...base, intermediate: config.moe_intermediate_size }, routing);
    });
    if (config.num_dense_layers >= decoder.layers) {
      throw new ConfigError(
        `num_dense_layers (${config.num_dense_layers}) leaves none of the ${decoder.layers} layers for experts.`,
      );
    }
    const dense = lfm2Layout(raw);
    const router = { name: "feed_forward.gate", holds: ["router"], bias: false };
    const layout = {
      ...dense,
      linears: [...dense.linears, router, ...separateExperts("feed_forward.experts", PROJECTIONS)],
      stacked: stackedExperts("feed_forward.experts"),
      others: { ...dense.others, "router.selectionBias": "feed_forward.expert_bias" },
    };
    return { decoder, layout };
  },
  gguf: MOE_GGUF,
  mlx: MOE_MLX,
};
