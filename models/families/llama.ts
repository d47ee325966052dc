import { z } from "zod";
import { type Config, ConfigError, COUNT, parseConfig, SIZE } from "../config.ts";
import type { Decoder } from "../decoder.ts";
import { attentionBranch, type AttentionShape } from "../mixers/attention.ts";
import { readRope, type RopeDialect } from "../rope.ts";
import type { Branch } from "../sites.ts";
import { ACTIVATION, type Family } from "./family.ts";
import { ALL_BIASES, type GgufArchitecture, LLAMA_LIKE } from "./gguf.ts";
import type { Layout } from "./layout.ts";
import { likeLlama, llamaWindowKeys, type MlxArchitecture } from "./mlx.ts";

const CONFIG = z.object({
  vocab_size: SIZE.default(32000),
  hidden_size: SIZE.default(4096),
  intermediate_size: SIZE.default(11008),
  num_hidden_layers: COUNT.default(32),
  num_attention_heads: COUNT.default(32),
  num_key_value_heads: COUNT.nullish(),
  head_dim: COUNT.nullish(),
  hidden_act: ACTIVATION.prefault("silu"),
  max_position_embeddings: SIZE.default(2048),
  rms_norm_eps: z.number().nonnegative().default(1e-6),
  tie_word_embeddings: z.boolean().default(false),
});

const BIASES = z.object({ attention_bias: z.boolean().default(false), mlp_bias: z.boolean().default(false) });

/**
 * Builds the decoder of a config that has Llama's keys. Absent keys take Llama's defaults, and no layer has a window.
 */
export function llamaDecoder(family: string, raw: Config, dialect?: RopeDialect): Decoder {
  const config = parseConfig(CONFIG, raw);
  const heads = config.num_attention_heads;
  const kvHeads = config.num_key_value_heads ?? heads;
  if (heads % kvHeads !== 0) {
    throw new ConfigError(`num_attention_heads (${heads}) is not a multiple of num_key_value_heads (${kvHeads}).`);
  }
  const headSize = parseConfig(COUNT, config.head_dim ?? Math.floor(config.hidden_size / heads), "the head size");
  return {
    family,
    layers: config.num_hidden_layers,
    hidden: config.hidden_size,
    intermediate: config.intermediate_size,
    heads,
    kvHeads,
    headSize,
    vocabulary: config.vocab_size,
    context: config.max_position_embeddings,
    norm: "rms",
    epsilon: config.rms_norm_eps,
    activation: config.hidden_act,
    gated: true,
    rope: readRope(raw, headSize, config.max_position_embeddings, dialect),
    attentionScale: headSize ** -0.5,
    windows: Array(config.num_hidden_layers).fill(null),
    tied: config.tie_word_embeddings,
  };
}

/** Returns Llama's module names. The argument says which layers have a bias. */
export function llamaLayout({ qkv = false, o = false, mlp = false } = {}): Layout {
  return {
    prefix: "model.",
    embedding: "embed_tokens",
    blocks: "layers",
    norms: { attentionNorm: "input_layernorm", mlpNorm: "post_attention_layernorm" },
    linears: [
      { name: "self_attn.q_proj", holds: ["q"], bias: qkv },
      { name: "self_attn.k_proj", holds: ["k"], bias: qkv },
      { name: "self_attn.v_proj", holds: ["v"], bias: qkv },
      { name: "self_attn.o_proj", holds: ["o"], bias: o },
      { name: "mlp.gate_proj", holds: ["gate"], bias: mlp },
      { name: "mlp.up_proj", holds: ["up"], bias: mlp },
      { name: "mlp.down_proj", holds: ["down"], bias: mlp },
    ],
    norm: "norm",
    head: "lm_head",
    buffers: /(^|\.)rotary_emb\.inv_freq$/,
  };
}

/** Returns `llamaLayout` with the biases that the config's `attention_bias` and `mlp_bias` ask for. */
export function biasedLayout(config: Config): Layout {
  const { attention_bias: attention, mlp_bias: mlp } = parseConfig(BIASES, config);
  return llamaLayout({ qkv: attention, o: attention, mlp });
}

/** Returns `llamaLayout` with the config's `attention_bias`, with norms on q and k, and with any further `norms`. */
export function normedLayout(config: Config, norms: Layout["norms"] = {}): Layout {
  const layout = biasedLayout({ attention_bias: config.attention_bias });
  return { ...layout, norms: { ...layout.norms, qNorm: "self_attn.q_norm", kNorm: "self_attn.k_norm", ...norms } };
}

/**
 * Gives a decoder blocks of another shape than Llama's. `branches` returns the branches of one layer. It is passed a
 * function that builds attention with the decoder's sizes and that layer's window, except for any `changes`.
 */
export function withBlocks(
  decoder: Decoder,
  branches: (layer: number, attention: (changes?: Partial<AttentionShape>) => Branch) => Branch[],
): Decoder {
  const { hidden, heads, kvHeads, headSize, attentionScale: scale } = decoder;
  const blocks = decoder.windows.map((window, layer) =>
    branches(layer, (changes) => attentionBranch(hidden, { heads, kvHeads, headSize, scale, window, ...changes }))
  );
  return { ...decoder, blocks };
}

/** llama.cpp's `llama`, which also runs Mistral and Mixtral. */
export const LLAMA_GGUF: GgufArchitecture = {
  ...LLAMA_LIKE,
  name: "llama",
  biases: ALL_BIASES,
  anyHeadSize: true,
  interleaved: true,
  ropeFactors: true,
};

/** mlx-lm's `llama`, which also runs Mistral. */
export const LLAMA_MLX: MlxArchitecture = {
  hasWindows: true,
  translate: (decoder, config) => likeLlama(decoder, config, { keys: llamaWindowKeys(decoder, config) }),
};

/** Llama 2 to 3.2, and the many models that are published in its form. */
export const llama: Family = {
  type: "llama",
  describe(config) {
    return { decoder: llamaDecoder(this.type, config), layout: biasedLayout(config) };
  },
  gguf: LLAMA_GGUF,
  mlx: LLAMA_MLX,
};
