import { z } from "zod";
import { ConfigError, COUNT, parseConfig, SIZE } from "../config.ts";
import { ACTIVATION, type Family } from "./family.ts";
import { ALL_BIASES, type GgufArchitecture } from "./gguf.ts";
import type { Layout } from "./layout.ts";
import { missingOf, type MlxArchitecture } from "./mlx.ts";

const CONFIG = z.object({
  vocab_size: SIZE.default(50257),
  n_positions: SIZE.default(1024),
  n_embd: SIZE.default(768),
  n_layer: COUNT.default(12),
  n_head: COUNT.default(12),
  n_inner: SIZE.nullish(),
  // transformers takes these four as other names for the keys above, and prefers them.
  max_position_embeddings: SIZE.optional(),
  hidden_size: SIZE.optional(),
  num_hidden_layers: COUNT.optional(),
  num_attention_heads: COUNT.optional(),
  activation_function: ACTIVATION.prefault("gelu_new"),
  layer_norm_epsilon: z.number().nonnegative().default(1e-5),
  scale_attn_weights: z.boolean().default(true),
  scale_attn_by_inverse_layer_idx: z.literal(false, "An attention scale for each layer is not supported").optional(),
  add_cross_attention: z.literal(false, "Cross-attention is not supported").optional(),
  tie_word_embeddings: z.boolean().default(true),
});

const LAYOUT: Layout = {
  prefix: "transformer.",
  embedding: "wte",
  positions: "wpe",
  blocks: "h",
  norms: { attentionNorm: "ln_1", mlpNorm: "ln_2" },
  linears: [
    { name: "attn.c_attn", holds: ["q", "k", "v"], bias: true, transposed: true },
    { name: "attn.c_proj", holds: ["o"], bias: true, transposed: true },
    { name: "mlp.c_fc", holds: ["up"], bias: true, transposed: true },
    { name: "mlp.c_proj", holds: ["down"], bias: true, transposed: true },
  ],
  norm: "ln_f",
  head: "lm_head",
  buffers: /\.attn\.(bias|masked_bias)$/,
};

const GGUF: GgufArchitecture = {
  name: "gpt2",
  modules: { attn_qkv: ["q", "k", "v"], ffn_up: ["up"], attn_output: ["o"], ffn_down: ["down"] },
  biases: ALL_BIASES,
  activation: "geluTanh",
};

const MLX: MlxArchitecture = {
  activation: "geluTanh",
  translate: (decoder) => ({
    keys: {
      n_ctx: decoder.context,
      n_positions: decoder.context,
      n_embd: decoder.hidden,
      n_head: decoder.heads,
      n_layer: decoder.layers,
      layer_norm_epsilon: decoder.epsilon,
      vocab_size: decoder.vocabulary,
    },
    missing: missingOf({
      "an n_inner other than 4 × n_embd": decoder.intermediate !== 4 * decoder.hidden,
      "attention without its scale": decoder.attentionScale !== decoder.headSize ** -0.5,
      "a head apart from the embeddings": !decoder.tied,
    }),
  }),
};

/** GPT-2 has LayerNorm, learned position embeddings and an MLP without a gate. Its weights are stored `[in, out]`. */
export const gpt2: Family = {
  type: "gpt2",
  describe(raw) {
    const config = parseConfig(CONFIG, raw);
    const layers = config.num_hidden_layers ?? config.n_layer;
    const hidden = config.hidden_size ?? config.n_embd;
    const heads = config.num_attention_heads ?? config.n_head;
    if (hidden % heads !== 0) throw new ConfigError(`n_embd (${hidden}) is not a multiple of n_head (${heads}).`);
    const headSize = hidden / heads;
    return {
      layout: LAYOUT,
      decoder: {
        family: this.type,
        layers,
        hidden,
        intermediate: config.n_inner ?? 4 * hidden,
        heads,
        kvHeads: heads,
        headSize,
        vocabulary: config.vocab_size,
        context: config.max_position_embeddings ?? config.n_positions,
        norm: "layer",
        epsilon: config.layer_norm_epsilon,
        activation: config.activation_function,
        gated: false,
        rope: null,
        attentionScale: config.scale_attn_weights ? headSize ** -0.5 : 1,
        windows: Array(layers).fill(null),
        tied: config.tie_word_embeddings,
      },
    };
  },
  gguf: GGUF,
  mlx: MLX,
};
