import { expertsBranch } from "../branches.ts";
import { expertCounts, withExperts } from "./experts.ts";
import type { Family } from "./family.ts";
import { llamaDecoder, llamaLayout, withBlocks } from "./llama.ts";
import { withWindows } from "./windows.ts";

const DEFAULTS = {
  intermediate_size: 14336,
  num_key_value_heads: 8,
  max_position_embeddings: 131072,
  rms_norm_eps: 1e-5,
  rope_theta: 1_000_000,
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
};
