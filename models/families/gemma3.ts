import { z } from "zod";
import { range } from "../../base/array.ts";
import { isRecord } from "../../base/records.ts";
import { type Metadata, typed } from "../../formats/gguf_metadata.ts";
import { withEnding } from "../branches.ts";
import { type Config, ConfigError, COUNT, parseConfig } from "../config.ts";
import type { Decoder } from "../decoder.ts";
import { mlpBranch } from "../mixers/product.ts";
import { readRope } from "../rope.ts";
import { ACTIVATION, type Family } from "./family.ts";
import { type GgufArchitecture, LLAMA_LIKE, POST_NORMS } from "./gguf.ts";
import { llamaDecoder, normedLayout, withBlocks } from "./llama.ts";
import { flatRopeKeys, missingOf, type MlxArchitecture, ROPE_SCALING, sizeKeys } from "./mlx.ts";
import { mlxRope } from "./mlx_rope.ts";
import { intervalOf, periodOf, slidingWindow } from "./patterns.ts";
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

/** The keys that Gemma 3 and Gemma 4 read alike. */
const GEMMA_KEYS = z.object({
  hidden_activation: ACTIVATION.prefault("gelu_pytorch_tanh"),
  final_logit_softcapping: z.number().positive().nullish(),
  sliding_window_pattern: COUNT.default(6),
});

const SETTINGS = z.record(z.string(), z.unknown());

/** The schema of Gemma's `rope_parameters`, which has separate settings for full and for sliding-window attention. */
export const ROPE_BY_TYPE: z.ZodType<Partial<Record<"full_attention" | "sliding_attention", Config | null>>> = z
  .strictObject({ full_attention: SETTINGS.nullish(), sliding_attention: SETTINGS.nullish() });

// transformers reads attn_logit_softcapping but never applies it, so it is ignored here too.
const CONFIG = z.object({
  query_pre_attn_scalar: z.number().positive().default(256),
  use_bidirectional_attention: z.literal(false, "Bidirectional attention is not supported").nullish(),
  rope_parameters: ROPE_BY_TYPE.nullish(),
  rope_scaling: SETTINGS.nullish(),
  rope_theta: z.number().positive().default(1_000_000),
  rope_local_base_freq: z.number().positive().default(10_000),
});

/** The modules of the norms that Llama lacks, or has under another name. */
export const GEMMA_NORMS = {
  afterAttention: "post_attention_layernorm",
  mlpNorm: "pre_feedforward_layernorm",
  afterMlp: "post_feedforward_layernorm",
};

/**
 * Builds what Gemma 3 and 4 have in common: scaled embeddings, capped logits, and sliding-window layers between the
 * layers of full attention. The result has a placeholder for RoPE, which the caller must replace with `withRopes`.
 */
export function gemmaDecoder(family: string, raw: Config): Decoder {
  // Gemma gives these three keys another meaning than Llama does, so `llamaDecoder` must not see them.
  const { rope_parameters: _rope, rope_scaling: _scaling, hidden_act: _activation, ...llamaKeys } = raw;
  const config = { ...DEFAULTS, ...llamaKeys };
  const gemmaKeys = parseConfig(GEMMA_KEYS, raw);
  const base = llamaDecoder(family, config);
  const defaultTypes = range(base.layers)
    .map((layer) => (layer + 1) % gemmaKeys.sliding_window_pattern === 0 ? "full_attention" : "sliding_attention");
  const decoder = {
    ...withWindows(base, { ...config, layer_types: raw.layer_types ?? defaultTypes }),
    activation: gemmaKeys.hidden_activation,
    embeddingScale: Math.sqrt(base.hidden),
  };
  const logitCap = gemmaKeys.final_logit_softcapping;
  return logitCap ? { ...decoder, logitCap } : decoder;
}

/** The RoPE keys and the head size of one type of layer. */
interface RopeSource {
  readonly config: Config;
  readonly headSize: number;
}

/** Gives a decoder one RoPE for its layers of `full` attention, and another for its `sliding`-window layers. */
export function withRopes(decoder: Decoder, full: RopeSource, sliding: RopeSource): Decoder {
  const rope = readRope(full.config, full.headSize, decoder.context);
  const localRope = readRope(sliding.config, sliding.headSize, decoder.context);
  if (localRope.long) throw new ConfigError("LongRoPE in sliding layers is not supported.");
  return { ...decoder, rope, localRope };
}

const globalAttentionPeriod = ({ windows }: Decoder): number | undefined =>
  periodOf(windows.map((window) => window === null));

/** The metadata that Gemma 3 and 4 have in common. */
export const gemmaMetadata = ({ windows, logitCap }: Decoder): Metadata => ({
  "attention.sliding_window": typed.count(windows.find(Boolean) ?? 0),
  final_logit_softcapping: typed.float(logitCap ?? 0),
});

/** What llama.cpp's Gemma 3 and 4 have in common. */
export const GEMMA_LIKE = {
  ...LLAMA_LIKE,
  norms: POST_NORMS,
  activation: "geluTanh",
  anyHeadSize: true,
  windows: true,
  theta: 1e6,
} as const;

const GGUF: GgufArchitecture = {
  ...GEMMA_LIKE,
  name: "gemma3",
  gemmaTokenizer: "llama",
  // llama.cpp knows the 27B model by its depth.
  attentionScale: ({ layers, hidden, heads, headSize }) =>
    (layers === 62 ? Math.floor(hidden / heads) : headSize) ** -0.5,
  metadata: (decoder) => ({
    ...gemmaMetadata(decoder),
    "attention.sliding_window_pattern": typed.count(globalAttentionPeriod(decoder)!),
  }),
  *differences(decoder) {
    if (!globalAttentionPeriod(decoder)) yield "its global layers at even steps";
  },
};

/** The section of Gemma's `rope_parameters` for one type of layer. */
export function ropeSection({ rope_parameters: parameters }: Config, layerType: string): Config {
  return isRecord(parameters) && isRecord(parameters[layerType]) ? parameters[layerType] : {};
}

const MLX: MlxArchitecture = {
  activation: "geluTanh",
  lacksAttentionBias: true,
  hasWindows: true,
  translate(decoder, config) {
    const { context } = decoder;
    const fullSettings = { ...ropeSection(config, "full_attention"), ...config.rope_scaling as Config | undefined };
    const rope = mlxRope({
      rope: decoder.rope!,
      settings: { rope_theta: config.rope_theta ?? 1_000_000, ...fullSettings },
      context,
    });
    const localRope = mlxRope({
      rope: decoder.localRope!,
      settings: { rope_theta: config.rope_local_base_freq ?? 10_000, ...ropeSection(config, "sliding_attention") },
      context,
      types: [],
    });
    const interval = intervalOf(decoder.windows.map((window) => window === null));
    return {
      keys: {
        ...sizeKeys(decoder),
        ...flatRopeKeys(rope),
        rope_local_base_freq: localRope?.theta,
        sliding_window: slidingWindow(decoder) ?? config.sliding_window,
        sliding_window_pattern: interval,
        final_logit_softcapping: null,
      },
      missing: missingOf({
        [ROPE_SCALING]: !rope || !localRope,
        "this order of sliding and full attention": !interval,
        "final_logit_softcapping": decoder.logitCap !== undefined,
      }),
    };
  },
};

/** Gemma 3 has a norm before and after each branch. Its norms multiply by 1 + the stored weight. */
export const gemma3: Family = {
  type: "gemma3_text",
  describe(raw) {
    const config = parseConfig(CONFIG, raw);
    const { full_attention: fullRope, sliding_attention: slidingRope } = config.rope_parameters ?? {};
    // The older key rope_scaling applies only to the layers of full attention.
    const scaledFullRope = { ...fullRope ?? { rope_type: "default" }, ...config.rope_scaling };
    const base = { ...gemmaDecoder(this.type, raw), attentionScale: config.query_pre_attn_scalar ** -0.5 };
    const { headSize } = base;
    const baseWithRopes = withRopes(
      base,
      { config: { rope_theta: config.rope_theta, rope_parameters: scaledFullRope }, headSize },
      { config: { rope_theta: config.rope_local_base_freq, rope_parameters: slidingRope }, headSize },
    );
    const decoder = withBlocks(baseWithRopes, (layer, attention) => [
      withEnding({ norm: "afterAttention" }, attention(base.windows[layer] ? { rope: "local" } : {})),
      withEnding({ norm: "afterMlp" }, mlpBranch(base.hidden, base)),
    ]);
    return { decoder, layout: { ...normedLayout(raw, GEMMA_NORMS), gainOffset: 1 } };
  },
  gguf: GGUF,
  mlx: MLX,
};
