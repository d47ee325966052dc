import { z } from "zod";
import { range } from "../../base/array.ts";
import { typed } from "../../formats/gguf_metadata.ts";
import { expertsBranch } from "../branches.ts";
import { type Config, COUNT, parseConfig } from "../config.ts";
import type { Decoder } from "../decoder.ts";
import { SINKS } from "../mixers/attention.ts";
import { expertCounts } from "./experts.ts";
import type { Family } from "./family.ts";
import { ATTENTION_MODULES, EXPERT_MODULES, type GgufArchitecture } from "./gguf.ts";
import type { Layout, LinearModule } from "./layout.ts";
import { biasedLayout, llamaDecoder, withBlocks } from "./llama.ts";
import { likeLlama, missingOf, type MlxArchitecture } from "./mlx.ts";
import { expertsOf, layerTypes, periodOf, slidingWindow } from "./patterns.ts";
import { withWindows } from "./windows.ts";

const DEFAULTS = {
  vocab_size: 201088,
  hidden_size: 2880,
  intermediate_size: 2880,
  num_hidden_layers: 36,
  num_attention_heads: 64,
  num_key_value_heads: 8,
  head_dim: 64,
  max_position_embeddings: 131072,
  rms_norm_eps: 1e-5,
  rope_theta: 150000,
  sliding_window: 128,
  attention_bias: true,
};
const DEFAULT_ROPE = { rope_type: "yarn", factor: 32, truncate: false, original_max_position_embeddings: 4096 };

/** The constants of the clamped SwiGLU in the published models. llama.cpp and mlx-lm have no others. */
const USUAL_CLAMP = { limit: 7, alpha: 1.702 };

const CONFIG = z.object({
  num_hidden_layers: COUNT,
  swiglu_limit: z.number().positive().default(USUAL_CLAMP.limit),
  swiglu_alpha: z.number().positive().default(USUAL_CLAMP.alpha),
});

const ROUTER: LinearModule = { name: "mlp.router", holds: ["router"], bias: true };
const STACK = { bias: true, stacked: true } as const;

/** Gives a config with every key that transformers would fill in, if its default differs from Llama's. */
function withDefaults(raw: Config): Config {
  const config = { ...DEFAULTS, ...raw };
  const layers = range(parseConfig(CONFIG, config).num_hidden_layers);
  return {
    ...config,
    // The experts have an activation of their own, whatever this key says.
    hidden_act: "silu",
    layer_types: raw.layer_types ?? layers.map((layer) => layer % 2 === 0 ? "sliding_attention" : "full_attention"),
    rope_parameters: raw.rope_parameters ?? DEFAULT_ROPE,
  };
}

/** MXFP4 checkpoints have the same names, but their stacks are not transposed. */
function layoutOf(config: Config): Layout {
  const layout = biasedLayout({ attention_bias: config.attention_bias });
  const stack = { ...STACK, transposed: true };
  return {
    ...layout,
    linears: [
      ...layout.linears,
      ROUTER,
      { ...stack, name: "mlp.experts.gate_up_proj", holds: ["expertGate", "expertUp"], interleaved: "rows" },
      { ...stack, name: "mlp.experts.down_proj", holds: ["expertDown"] },
    ],
    others: { [SINKS]: "self_attn.sinks" },
  };
}

function hasUsualClamp(decoder: Decoder): boolean {
  const { limit, alpha } = expertsOf(decoder)!.product.producer.clamp!;
  return limit === USUAL_CLAMP.limit && alpha === USUAL_CLAMP.alpha;
}

const GGUF: GgufArchitecture = {
  name: "gpt-oss",
  modules: { ...ATTENTION_MODULES, ...EXPERT_MODULES },
  norms: { mlpNorm: "post_attention_norm" },
  others: { [SINKS]: "attn_sinks.weight" },
  biases: ["q", "k", "v", "o"],
  requiredBiases: ["o"],
  activation: "silu",
  anyHeadSize: true,
  windows: true,
  theta: DEFAULTS.rope_theta,
  acceptsUntruncatedYarn: true,
  metadata: (decoder) => ({ "attention.sliding_window": typed.count(slidingWindow(decoder)!) }),
  *differences(decoder) {
    if (periodOf(decoder.windows.map((window) => window === null)) !== 2) yield "a sliding window in every other layer";
    if (!hasUsualClamp(decoder)) yield "a fixed swiglu_limit and swiglu_alpha";
    if (decoder.tied) yield "a head that is not tied to the embeddings";
  },
};

const MLX: MlxArchitecture = {
  hasWindows: true,
  linears: [
    { ...STACK, name: "mlp.experts.gate_proj.weight", holds: ["expertGate"] },
    { ...STACK, name: "mlp.experts.up_proj.weight", holds: ["expertUp"] },
    { ...STACK, name: "mlp.experts.down_proj.weight", holds: ["expertDown"] },
  ],
  eightBitTensors: /\.router\.weight$/,
  translate(decoder, raw) {
    const config = withDefaults(raw);
    const { count, active } = expertsOf(decoder)!;
    const keys = {
      num_local_experts: count,
      num_experts_per_tok: active,
      layer_types: layerTypes(decoder),
      sliding_window: slidingWindow(decoder),
    };
    const translation = likeLlama(decoder, config, { keys, acceptsUntruncatedYarn: true });
    const missing = missingOf({
      "layers of only one type": new Set(keys.layer_types).size < 2,
      "attention without biases": !config.attention_bias,
      "another swiglu_limit or swiglu_alpha": !hasUsualClamp(decoder),
      "tie_word_embeddings": decoder.tied,
    });
    return { ...translation, missing: [...translation.missing, ...missing] };
  },
};

/** gpt-oss has attention with sinks, a sliding window in every other layer, and experts with biases and a clamp. */
export const gptOss: Family = {
  type: "gpt_oss",
  hasExperts: true,
  describe(raw) {
    const config = withDefaults(raw);
    const { swiglu_limit: limit, swiglu_alpha: alpha } = parseConfig(CONFIG, config);
    const base = withWindows(llamaDecoder(this.type, config), config);
    // A softmax over the chosen experts' logits equals their normalized shares of a softmax over all.
    const routing = { ...expertCounts(config, { count: 128, active: 4 }), normalized: true };
    const experts = expertsBranch(base.hidden, { ...base, clamp: { limit, alpha } }, routing);
    const decoder = withBlocks(base, (_, attention) => [attention({ hasSinks: true }), experts]);
    return { decoder, layout: layoutOf(config) };
  },
  gguf: GGUF,
  mlx: MLX,
};
