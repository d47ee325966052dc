import { z } from "zod";
import { expertsBranch, withEnding } from "../branches.ts";
import { type Config, ConfigError, COUNT, parseConfig, SIZE } from "../config.ts";
import type { Decoder } from "../decoder.ts";
import { deltaBranch } from "../mixers/delta_net.ts";
import { mlpBranch, withOutputGate } from "../mixers/product.ts";
import type { Branch } from "../sites.ts";
import { expertCounts, withExperts } from "./experts.ts";
import type { Family } from "./family.ts";
import type { Layout } from "./layout.ts";
import { llamaDecoder, normedLayout, withBlocks } from "./llama.ts";

const DEFAULTS = {
  vocab_size: 248320,
  intermediate_size: 12288,
  num_attention_heads: 16,
  num_key_value_heads: 4,
  head_dim: 256,
  max_position_embeddings: 32768,
  partial_rotary_factor: 0.25,
};
const MOE_DEFAULTS = { hidden_size: 2048, num_hidden_layers: 40, num_key_value_heads: 2 };

const DELTA = z.object({
  linear_conv_kernel_dim: COUNT.min(2).default(4),
  linear_key_head_dim: COUNT.default(128),
  linear_value_head_dim: COUNT.default(128),
  linear_num_key_heads: COUNT.default(16),
  linear_num_value_heads: COUNT.default(32),
  full_attention_interval: COUNT.default(4),
});
const MOE = z.object({ moe_intermediate_size: SIZE.default(512), shared_expert_intermediate_size: SIZE.default(512) });

/** The module of each of a delta net's linear layers. */
const DELTA_LINEARS = {
  deltaQkv: "in_proj_qkv",
  deltaGate: "in_proj_z",
  deltaStrength: "in_proj_b",
  deltaStep: "in_proj_a",
  deltaOut: "out_proj",
};

/**
 * Builds a decoder in which each block has a delta net or gated attention, followed by the `feedForward` branches. The
 * model's multimodal RoPE has three axes, but on text they all hold the same position, which makes it ordinary RoPE.
 */
function hybridDecoder(family: string, raw: Config, feedForward: (decoder: Decoder) => Branch[]): Decoder {
  const base = llamaDecoder(family, { ...DEFAULTS, ...raw }, { partial: true });
  const types = z.array(z.enum(["linear_attention", "full_attention"])).length(base.layers).nullish();
  const config = parseConfig(DELTA.extend({ layer_types: types }), raw);
  const keyHeads = config.linear_num_key_heads;
  const heads = config.linear_num_value_heads;
  if (heads % keyHeads !== 0) {
    throw new ConfigError(`linear_num_value_heads (${heads}) is not a multiple of linear_num_key_heads (${keyHeads}).`);
  }
  const delta = deltaBranch(base.hidden, {
    keyHeads,
    keySize: config.linear_key_head_dim,
    heads,
    headSize: config.linear_value_head_dim,
    kernelSize: config.linear_conv_kernel_dim,
    activation: base.activation,
  });
  const hasAttention = (layer: number): boolean =>
    config.layer_types
      ? config.layer_types[layer] === "full_attention"
      : (layer + 1) % config.full_attention_interval === 0;
  const feedForwardBranches = feedForward(base);
  return withBlocks(base, (layer, attention) => {
    const mixer = hasAttention(layer) ? attention({ gated: true }) : delta;
    return [mixer, ...feedForwardBranches];
  });
}

function hybridLayout(config: Config): Layout {
  const layout = normedLayout(config);
  const delta = Object.entries(DELTA_LINEARS).map(([linear, name]) => (
    { name: `linear_attn.${name}`, holds: [linear], bias: false }
  ));
  return {
    ...layout,
    linears: [...layout.linears, ...delta],
    others: {
      "delta.taps": "linear_attn.conv1d.weight",
      "delta.logRate": "linear_attn.A_log",
      "delta.stepBias": "linear_attn.dt_bias",
      "delta.gain": "linear_attn.norm.weight",
    },
    gainOffset: 1,
    drafter: "mtp",
  };
}

/** Qwen3.5 has gated delta nets in most layers, and gated attention in the others. */
export const qwen35: Family = {
  type: "qwen3_5_text",
  describe(config) {
    const decoder = hybridDecoder(this.type, config, (base) => [mlpBranch(base.hidden, base)]);
    return { decoder, layout: hybridLayout(config) };
  },
};

/** Qwen3.5 MoE has routed experts in the place of the MLP, in parallel with a shared expert whose output is gated. */
export const qwen35Moe: Family = {
  type: "qwen3_5_moe_text",
  hasExperts: true,
  describe(raw) {
    const config = parseConfig(MOE, raw);
    const routing = { ...expertCounts(raw, { count: 256, active: 8 }), normalized: true };
    const sizes = { ...MOE_DEFAULTS, ...raw, intermediate_size: config.shared_expert_intermediate_size };
    const decoder = hybridDecoder(this.type, sizes, (base) => {
      const sharedExpert = withOutputGate("sharedGate", mlpBranch(base.hidden, base));
      const experts = expertsBranch(base.hidden, { ...base, intermediate: config.moe_intermediate_size }, routing);
      return [withEnding({ parallelWithNext: true }, sharedExpert), withEnding({ addsParallel: {} }, experts)];
    });
    const layout = hybridLayout(raw);
    const linears = [
      ...layout.linears.map((module) => ({ ...module, name: module.name.replace(/^mlp\./, "mlp.shared_expert.") })),
      { name: "mlp.shared_expert_gate", holds: ["sharedGate"], bias: false },
    ];
    return { decoder, layout: withExperts({ ...layout, linears }) };
  },
};
