import { expertsBranch } from "../branches.ts";
import { expertCounts, separateExperts, stackedExperts } from "./experts.ts";
import type { Family } from "./family.ts";
import { ATTENTION_MODULES, EXPERT_MODULES } from "./gguf.ts";
import { GRANITE_GGUF, GRANITE_MLX, graniteDecoder } from "./granite.ts";
import type { Layout } from "./layout.ts";
import { biasedLayout } from "./llama.ts";
import type { MlxArchitecture } from "./mlx.ts";
import { expertsOf } from "./patterns.ts";

const ROUTER = { name: "block_sparse_moe.router.layer", holds: ["router"], bias: false };

const MLX: MlxArchitecture = {
  derivesHeadSize: true,
  experts: "block_sparse_moe.switch_mlp",
  linears: [ROUTER],
  eightBitTensors: /(^head|\.o|\.router)\.weight$/,
  translate(decoder, config) {
    const { keys, missing } = GRANITE_MLX.translate(decoder, config);
    const { count, active } = expertsOf(decoder)!;
    return { keys: { ...keys, num_local_experts: count, num_experts_per_tok: active }, missing };
  },
};

/** Adds Granite's router and experts to a layout. They are stacked under the hub's names and under transformers' own. */
export function withGraniteExperts(layout: Layout): Layout {
  const module = "block_sparse_moe";
  return {
    ...layout,
    linears: [
      ...layout.linears,
      ROUTER,
      { name: `${module}.input_linear.weight`, holds: ["expertGate", "expertUp"], bias: false, stacked: true },
      { name: `${module}.output_linear.weight`, holds: ["expertDown"], bias: false, stacked: true },
    ],
    stacked: [{ name: `${module}.router`, holds: ["router"], bias: false }, ...stackedExperts(`${module}.experts`)],
    unstacked: separateExperts(`${module}.experts`),
  };
}

/** Granite MoE is Granite with experts in the place of each MLP. */
export const graniteMoe: Family = {
  type: "granitemoe",
  hasExperts: true,
  describe(config) {
    const routing = { ...expertCounts(config, { count: 8, active: 2 }), normalized: true };
    const decoder = graniteDecoder(
      this.type,
      config,
      (base, attention) => [attention(), expertsBranch(base.hidden, base, routing)],
    );
    return { decoder, layout: withGraniteExperts(biasedLayout(config)) };
  },
  gguf: { ...GRANITE_GGUF, name: "granitemoe", modules: { ...ATTENTION_MODULES, ...EXPERT_MODULES } },
  mlx: MLX,
};
