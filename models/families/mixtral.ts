import { expertsBranch } from "../branches.ts";
import { expertCounts, withExperts } from "./experts.ts";
import type { Family } from "./family.ts";
import { ATTENTION_MODULES, EXPERT_MODULES } from "./gguf.ts";
import { LLAMA_GGUF, llamaDecoder, llamaLayout, withBlocks } from "./llama.ts";
import { likeLlama, type MlxArchitecture } from "./mlx.ts";
import { expertsOf } from "./patterns.ts";
import { withWindows } from "./windows.ts";

const DEFAULTS = {
  intermediate_size: 14336,
  num_key_value_heads: 8,
  max_position_embeddings: 131072,
  rms_norm_eps: 1e-5,
  rope_theta: 1_000_000,
};

const MLX: MlxArchitecture = {
  derivesHeadSize: true,
  experts: "block_sparse_moe.switch_mlp",
  linears: [{ name: "block_sparse_moe.gate", holds: ["router"], bias: false }],
  translate(decoder, config) {
    const { count, active } = expertsOf(decoder)!;
    const keys = { num_local_experts: count, num_experts_per_tok: active };
    return likeLlama(decoder, config, { keys, theta: 1_000_000, ropeTypes: [] });
  },
};

/** Mixtral is Mistral with experts in the place of each MLP. */
export const mixtral: Family = {
  type: "mixtral",
  hasExperts: true,
  describe(raw) {
    const config = { ...DEFAULTS, ...raw };
    const base = withWindows(llamaDecoder(this.type, config), { sliding_window: raw.sliding_window });
    const routing = { ...expertCounts(raw, { count: 8, active: 2 }), normalized: true };
    const experts = expertsBranch(base.hidden, base, routing);
    return {
      decoder: withBlocks(base, (_, attention) => [attention(), experts]),
      layout: withExperts(llamaLayout(), "block_sparse_moe", { gate: "w1", up: "w3", down: "w2" }),
    };
  },
  gguf: { ...LLAMA_GGUF, modules: { ...ATTENTION_MODULES, ...EXPERT_MODULES }, theta: DEFAULTS.rope_theta },
  mlx: MLX,
};
