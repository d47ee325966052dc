import { z } from "zod";
import { range } from "../../base/array.ts";
import { endedBy, mlpBranch } from "../branches.ts";
import { type Config, ConfigError, COUNT, parseConfig } from "../config.ts";
import type { Decoder } from "../decoder.ts";
import { readRope } from "../rope.ts";
import { ACTIVATION, type Family } from "./family.ts";
import { llamaDecoder, normedLayout, withBlocks } from "./llama.ts";
import { withWindows } from "./windows.ts";

const DEFAULTS = {
  vocab_size: 262208,
  hidden_size: 2304,
  intermediate_size: 9216,
  num_hidden_layers: 26,
  num_attention_heads: 8,
  num_key_value_heads: 4,
  head_dim: 256,
  max_position_embeddings: 131072,
  sliding_window: 4096,
  tie_word_embeddings: true,
};

const SHARED = z.object({
  hidden_activation: ACTIVATION.prefault("gelu_pytorch_tanh"),
  final_logit_softcapping: z.number().positive().nullish(),
  sliding_window_pattern: COUNT.default(6),
});

const SETTINGS = z.record(z.string(), z.unknown());

/** The RoPE settings of each type of layer. */
export const ROPE_BY_TYPE: z.ZodType<Partial<Record<"full_attention" | "sliding_attention", Config | null>>> = z
  .strictObject({ full_attention: SETTINGS.nullish(), sliding_attention: SETTINGS.nullish() });

// transformers keeps attn_logit_softcapping, but does not apply it.
const CONFIG = z.object({
  query_pre_attn_scalar: z.number().positive().default(256),
  use_bidirectional_attention: z.literal(false, "Bidirectional attention is not supported").nullish(),
  rope_parameters: ROPE_BY_TYPE.nullish(),
  rope_scaling: SETTINGS.nullish(),
  rope_theta: z.number().positive().default(1_000_000),
  rope_local_base_freq: z.number().positive().default(10_000),
});

/** The modules of the norms that Gemma has beside Llama's, or elsewhere. */
export const GEMMA_NORMS = {
  afterAttention: "post_attention_layernorm",
  mlpNorm: "pre_feedforward_layernorm",
  afterMlp: "post_feedforward_layernorm",
};

/** What Gemma 3 and 4 share: scaled embeddings, capped logits, and local layers between global ones. It has no RoPE yet. */
export function gemmaDecoder(family: string, raw: Config): Decoder {
  const { rope_parameters: _, rope_scaling: _scaling, hidden_act: _activation, ...rest } = raw;
  const config = { ...DEFAULTS, ...rest };
  const { hidden_activation: activation, final_logit_softcapping: logitCap, sliding_window_pattern: period } =
    parseConfig(SHARED, raw);
  const plain = llamaDecoder(family, config);
  const types = range(plain.layers).map((layer) => (layer + 1) % period === 0 ? "full_attention" : "sliding_attention");
  return {
    ...withWindows(plain, { ...config, layer_types: raw.layer_types ?? types }),
    activation,
    embeddingScale: Math.sqrt(plain.hidden),
    ...(logitCap && { logitCap }),
  };
}

/** The decoder with the RoPE of its global and its local layers, each given as a config and a head size. */
export function withRopes(decoder: Decoder, ...types: [config: Config, headSize: number][]): Decoder {
  const [rope, localRope] = types.map(([config, headSize]) => readRope(config, headSize, decoder.context));
  if (localRope.long) throw new ConfigError("LongRoPE in sliding layers is not supported.");
  return { ...decoder, rope, localRope };
}

/** Gemma 3: a norm before and after each branch, whose gains are stored less 1. */
export const gemma3: Family = {
  type: "gemma3_text",
  describe(raw) {
    const config = parseConfig(CONFIG, raw);
    const { full_attention: global, sliding_attention: local } = config.rope_parameters ?? {};
    const scaled = { ...global ?? { rope_type: "default" }, ...config.rope_scaling };
    const plain = { ...gemmaDecoder(this.type, raw), attentionScale: config.query_pre_attn_scalar ** -0.5 };
    const turning = withRopes(
      plain,
      [{ rope_theta: config.rope_theta, rope_parameters: scaled }, plain.headSize],
      [{ rope_theta: config.rope_local_base_freq, rope_parameters: local }, plain.headSize],
    );
    const decoder = withBlocks(turning, (layer, attention) => [
      endedBy({ norm: "afterAttention" }, attention(plain.windows[layer] ? { rope: "local" } : {})),
      endedBy({ norm: "afterMlp" }, mlpBranch(plain.hidden, plain)),
    ]);
    return { decoder, layout: { ...normedLayout(raw, GEMMA_NORMS), gainOffset: 1 } };
  },
};
