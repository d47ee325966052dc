import { z } from "zod";
import { deltaBranch, endedBy, expertsBranch, mlpBranch, weighedBy } from "../branches.ts";
import { type Config, ConfigError, COUNT, parseConfig, SIZE } from "../config.ts";
import type { Decoder } from "../decoder.ts";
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

const DELTA_LINEARS = {
  deltaQkv: "in_proj_qkv",
  deltaGate: "in_proj_z",
  deltaStrength: "in_proj_b",
  deltaStep: "in_proj_a",
  deltaOut: "out_proj",
};

/** Each block has a delta net or gated attention, and then its `feedForward`. On text, the three axes of its RoPE agree. */
function hybridDecoder(family: string, raw: Config, feedForward: (decoder: Decoder) => Branch[]): Decoder {
  const plain = llamaDecoder(family, { ...DEFAULTS, ...raw }, { partial: true });
  const types = z.array(z.enum(["linear_attention", "full_attention"])).length(plain.layers).nullish();
  const config = parseConfig(DELTA.extend({ layer_types: types }), raw);
  const [keyHeads, heads] = [config.linear_num_key_heads, config.linear_num_value_heads];
  if (heads % keyHeads !== 0) {
    throw new ConfigError(`linear_num_value_heads (${heads}) is not a multiple of linear_num_key_heads (${keyHeads}).`);
  }
  const delta = deltaBranch(plain.hidden, {
    keyHeads,
    keySize: config.linear_key_head_dim,
    heads,
    headSize: config.linear_value_head_dim,
    taps: config.linear_conv_kernel_dim,
    activation: plain.activation,
  });
  const isFull = (layer: number): boolean =>
    config.layer_types
      ? config.layer_types[layer] === "full_attention"
      : (layer + 1) % config.full_attention_interval === 0;
  const rest = feedForward(plain);
  return withBlocks(plain, (layer, attention) => [isFull(layer) ? attention({ gated: true }) : delta, ...rest]);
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

/** Qwen3.5: gated delta nets between layers of gated attention. */
export const qwen35: Family = {
  type: "qwen3_5_text",
  describe(config) {
    const decoder = hybridDecoder(this.type, config, (plain) => [mlpBranch(plain.hidden, plain)]);
    return { decoder, layout: hybridLayout(config) };
  },
};

/** Qwen3.5 with experts, and beside them a shared one that has a gate. */
export const qwen35Moe: Family = {
  type: "qwen3_5_moe_text",
  hasExperts: true,
  describe(raw) {
    const config = parseConfig(MOE, raw);
    const routing = { ...expertCounts(raw, { count: 256, active: 8 }), normalized: true };
    const sizes = { ...MOE_DEFAULTS, ...raw, intermediate_size: config.shared_expert_intermediate_size };
    const decoder = hybridDecoder(this.type, sizes, (plain) => [
      endedBy({ waits: true }, weighedBy("sharedGate", mlpBranch(plain.hidden, plain))),
      endedBy(
        { joins: {} },
        expertsBranch(plain.hidden, { ...plain, intermediate: config.moe_intermediate_size }, routing),
      ),
    ]);
    const layout = hybridLayout(raw);
    const linears = [
      ...layout.linears.map((module) => ({ ...module, name: module.name.replace(/^mlp\./, "mlp.shared_expert.") })),
      { name: "mlp.shared_expert_gate", holds: ["sharedGate"], bias: false },
    ];
    return { decoder, layout: withExperts({ ...layout, linears }) };
  },
};
