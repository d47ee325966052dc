import type { RopeDialect } from "../rope.ts";
import type { Family } from "./family.ts";
import { type GgufArchitecture, LLAMA_LIKE } from "./gguf.ts";
import type { Layout } from "./layout.ts";
import { llamaDecoder, llamaLayout } from "./llama.ts";
import { DEFAULT_THETA, likeLlama, type MlxArchitecture } from "./mlx.ts";
import { ropeSettings } from "./mlx_rope.ts";
import { withWindows } from "./windows.ts";

const DEFAULTS = {
  vocab_size: 32064,
  hidden_size: 3072,
  intermediate_size: 8192,
  max_position_embeddings: 4096,
  original_max_position_embeddings: 4096,
  rms_norm_eps: 1e-5,
};

/** Early Phi-3 configs say "yarn" and mean LongRoPE. */
const ROPE: RopeDialect = { partial: true, aliases: new Map([["yarn", "longrope"]]) };

const LAYOUT: Layout = {
  ...llamaLayout(),
  linears: [
    { name: "self_attn.qkv_proj", holds: ["q", "k", "v"], bias: false },
    { name: "self_attn.o_proj", holds: ["o"], bias: false },
    { name: "mlp.gate_up_proj", holds: ["gate", "up"], bias: false },
    { name: "mlp.down_proj", holds: ["down"], bias: false },
  ],
};

const GGUF: GgufArchitecture = {
  ...LLAMA_LIKE,
  name: "phi3",
  modules: { attn_qkv: ["q", "k", "v"], ffn_up: ["gate", "up"], attn_output: ["o"], ffn_down: ["down"] },
  ropeFactors: true,
};

const MLX: MlxArchitecture = {
  derivesHeadSize: true,
  translate(decoder, config) {
    const keys = {
      partial_rotary_factor: ropeSettings(config, DEFAULT_THETA).partial_rotary_factor ?? undefined,
      original_max_position_embeddings: decoder.rope!.long?.after ?? config.original_max_position_embeddings,
    };
    return likeLlama(decoder, { ...config, ...keys }, { keys, ropeTypes: ["longrope"] });
  },
};

/** Phi-3 is Llama with fused projections, one sliding window for all layers, and RoPE on all or part of each head. */
export const phi3: Family = {
  type: "phi3",
  adoptedClasses: ["configuration_phi3.Phi3Config", "modeling_phi3.Phi3ForCausalLM"],
  describe(raw) {
    const decoder = llamaDecoder(this.type, { ...DEFAULTS, ...raw }, ROPE);
    return { decoder: withWindows(decoder, { sliding_window: raw.sliding_window }), layout: LAYOUT };
  },
  gguf: GGUF,
  mlx: MLX,
};
