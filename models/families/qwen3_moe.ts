import { z } from "zod";
import { range } from "../../base/array.ts";
import { expertsBranch } from "../branches.ts";
import { COUNT, parseConfig, SIZE } from "../config.ts";
import { sitesByBlock } from "../decoder.ts";
import { mlpBranch } from "../mixers/product.ts";
import { expertsIn } from "../sites.ts";
import { expertCounts, withExperts } from "./experts.ts";
import type { Family } from "./family.ts";
import { ATTENTION_MODULES, EXPERT_MODULES, type GgufArchitecture, LLAMA_LIKE } from "./gguf.ts";
import { normedLayout, withBlocks } from "./llama.ts";
import { likeLlama, type MlxArchitecture, qwenExpertKeys } from "./mlx.ts";
import { expertsOf } from "./patterns.ts";
import { qwenDecoder } from "./qwen2.ts";

const DEFAULTS = { hidden_size: 2048, intermediate_size: 6144, num_hidden_layers: 24, num_key_value_heads: 4 };

const CONFIG = z.object({
  moe_intermediate_size: SIZE.default(768),
  norm_topk_prob: z.boolean().default(false),
  decoder_sparse_step: COUNT.default(1),
  mlp_only_layers: z.array(z.int()).nullish(),
});

const GGUF: GgufArchitecture = {
  ...LLAMA_LIKE,
  name: "qwen3moe",
  modules: { ...ATTENTION_MODULES, ...EXPERT_MODULES },
  anyHeadSize: true,
  *differences(decoder) {
    const blocks = sitesByBlock(decoder);
    if (blocks.some((sites) => !expertsIn(sites))) yield "experts in every layer";
    if (expertsIn(blocks.flat())?.experts.normalized === false) yield "shares of the experts that sum to 1";
  },
};

const MLX: MlxArchitecture = {
  lacksAttentionBias: true,
  experts: "mlp.switch_mlp",
  eightBitTensors: /\.router\.weight$/,
  translate(decoder, config) {
    const denseLayers = range(decoder.layers).filter((layer) => !expertsIn(sitesByBlock(decoder)[layer]));
    const keys = { ...qwenExpertKeys(expertsOf(decoder)), decoder_sparse_step: 1, mlp_only_layers: denseLayers };
    return likeLlama(decoder, config, { keys, ropeTypes: [] });
  },
};

/** Qwen3 MoE is Qwen3 with experts in all or some of its layers. Any sliding window applies to every layer. */
export const qwen3Moe: Family = {
  type: "qwen3_moe",
  hasExperts: true,
  describe(raw) {
    const config = parseConfig(CONFIG, raw);
    const base = qwenDecoder(this.type, { ...DEFAULTS, ...raw, max_window_layers: 0, layer_types: null });
    const routing = { ...expertCounts(raw, { count: 128, active: 8 }), normalized: config.norm_topk_prob };
    const experts = expertsBranch(base.hidden, { ...base, intermediate: config.moe_intermediate_size }, routing);
    const hasExperts = (layer: number): boolean =>
      (layer + 1) % config.decoder_sparse_step === 0 && !config.mlp_only_layers?.includes(layer);
    const decoder = withBlocks(
      base,
      (layer, attention) => [attention(), hasExperts(layer) ? experts : mlpBranch(base.hidden, base)],
    );
    return { decoder, layout: withExperts(normedLayout(raw)) };
  },
  gguf: GGUF,
  mlx: MLX,
};
