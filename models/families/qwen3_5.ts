import { z } from "zod";
import { range } from "../../base/array.ts";
import { runsIn } from "../../base/permutation.ts";
import { typed } from "../../formats/gguf_metadata.ts";
import { expertsBranch, withEnding } from "../branches.ts";
import { type Config, ConfigError, COUNT, parseConfig, SIZE } from "../config.ts";
import { type Decoder, sitesByBlock } from "../decoder.ts";
import { deltaBranch, headOrder } from "../mixers/delta_net.ts";
import { mlpBranch, withOutputGate } from "../mixers/product.ts";
import { type Branch, sitesProducedBy } from "../sites.ts";
import { expertCounts, withExperts } from "./experts.ts";
import type { Family } from "./family.ts";
import {
  type Arrangement,
  ATTENTION_MODULES,
  type BlockTensor,
  DECAY_RATE,
  EXPERT_MODULES,
  type GgufArchitecture,
  LLAMA_LIKE,
} from "./gguf.ts";
import type { Layout } from "./layout.ts";
import { llamaDecoder, normedLayout, withBlocks } from "./llama.ts";
import {
  DEFAULT_THETA,
  missingOf,
  type MlxArchitecture,
  qwenExpertKeys,
  ROPE_SCALING,
  sizeKeys,
  type Translation,
} from "./mlx.ts";
import { mlxRope, ropeSettings } from "./mlx_rope.ts";
import { attentionsOf, expertsOf, intervalOf, periodOf } from "./patterns.ts";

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

/** Every tensor of a delta net that has rows or columns for the value heads gets them in llama.cpp's order. */
function arrangeDeltaNet({ name, sites }: BlockTensor): Arrangement | undefined {
  const site = sitesProducedBy("delta", sites).at(0);
  if (!site) return undefined;
  const delta = site.producer;
  // The rows of the value heads come last, and any rows before those stay in place.
  const withHeadsOf = (rowsPerHead: number): Arrangement => ({
    rowOrder(rows) {
      const headRows = delta.heads * rowsPerHead;
      const first = rows - headRows;
      return [...range(first), ...runsIn(headOrder(delta), headRows).map((row) => first + row)];
    },
  });
  if (name === site.linears[0].name) return { columnOrder: headOrder(delta) };
  if ([delta.qkv, `${delta.name}.taps`, delta.gate].includes(name)) return withHeadsOf(delta.headSize);
  if ([delta.strength, delta.step, `${delta.name}.stepBias`].includes(name)) return withHeadsOf(1);
  return name === `${delta.name}.logRate` ? { ...withHeadsOf(1), ...DECAY_RATE } : undefined;
}

/** The size of ggml's smallest blocks. Heads can only be moved as whole blocks. */
const SMALL_BLOCK = 32;

const fullAttentionPeriod = (decoder: Decoder): number | undefined => periodOf(attentionsOf(decoder).map(Boolean));

const DELTA_MODULES = {
  attn_qkv: ["deltaQkv"],
  attn_gate: ["deltaGate"],
  ssm_beta: ["deltaStrength"],
  ssm_alpha: ["deltaStep"],
  ssm_out: ["deltaOut"],
};

const GGUF: GgufArchitecture = {
  ...LLAMA_LIKE,
  name: "qwen35",
  modules: { ...LLAMA_LIKE.modules, ...DELTA_MODULES },
  norms: { mlpNorm: "post_attention_norm" },
  others: {
    "delta.taps": "ssm_conv1d.weight",
    "delta.logRate": "ssm_a",
    "delta.stepBias": "ssm_dt.bias",
    "delta.gain": "ssm_norm.weight",
  },
  anyHeadSize: true,
  arrange: arrangeDeltaNet,
  metadata(decoder) {
    const [site] = sitesProducedBy("delta", sitesByBlock(decoder).flat());
    const delta = site.producer;
    // M-RoPE splits the pairs evenly among its three axes, unless the config has an `mrope_section`.
    const sections = range(3).map((axis) => Math.ceil((decoder.rope!.frequencies.length - axis) / 3));
    return {
      full_attention_interval: typed.count(fullAttentionPeriod(decoder)!),
      "rope.dimension_sections": typed.list("INT32", [...sections, 0]),
      "ssm.conv_kernel": typed.count(delta.kernelSize),
      "ssm.state_size": typed.count(delta.keySize),
      "ssm.group_count": typed.count(delta.keyHeads),
      "ssm.time_step_rank": typed.count(delta.heads),
      "ssm.inner_size": typed.count(site.width),
    };
  },
  *differences(decoder) {
    const delta = sitesProducedBy("delta", sitesByBlock(decoder).flat()).at(0)?.producer;
    if (!delta || !fullAttentionPeriod(decoder)) {
      yield "delta nets between full layers at even steps";
      return;
    }
    if (delta.keySize !== delta.headSize) yield "keys and values of one size in its delta nets";
    if (delta.headSize % SMALL_BLOCK !== 0) {
      yield `its delta nets' heads in another order, which takes whole blocks of ${SMALL_BLOCK}`;
    }
  },
};

function translateForMlx(decoder: Decoder, config: Config): Translation {
  const settings = ropeSettings(config, DEFAULT_THETA);
  const rope = mlxRope({ rope: decoder.rope!, settings, context: decoder.context });
  const delta = sitesProducedBy("delta", sitesByBlock(decoder).flat()).at(0)?.producer;
  const interval = intervalOf(attentionsOf(decoder).map((attention) => attention !== undefined));
  const experts = expertsOf(decoder);
  return {
    keys: {
      ...sizeKeys(decoder),
      rope_scaling: undefined,
      rope_parameters: {
        ...rope?.scaling,
        rope_theta: rope?.theta,
        partial_rotary_factor: settings.partial_rotary_factor ?? 0.25,
        mrope_section: settings.mrope_section,
        mrope_interleaved: settings.mrope_interleaved,
      },
      full_attention_interval: interval,
      linear_num_key_heads: delta?.keyHeads,
      linear_key_head_dim: delta?.keySize,
      linear_num_value_heads: delta?.heads,
      linear_value_head_dim: delta?.headSize,
      linear_conv_kernel_dim: delta?.kernelSize,
      ...experts && { ...qwenExpertKeys(experts), shared_expert_intermediate_size: decoder.intermediate },
    },
    missing: missingOf({ [ROPE_SCALING]: !rope, "this order of linear and full attention": !interval }),
  };
}

/** Qwen3.5 has gated delta nets in most layers, and gated attention in the others. */
export const qwen35: Family = {
  type: "qwen3_5_text",
  describe(config) {
    const decoder = hybridDecoder(this.type, config, (base) => [mlpBranch(base.hidden, base)]);
    return { decoder, layout: hybridLayout(config) };
  },
  gguf: GGUF,
  mlx: { translate: translateForMlx, nestedType: "qwen3_5", holdsWholeGains: true },
};

const MOE_GGUF: GgufArchitecture = {
  ...GGUF,
  name: "qwen35moe",
  modules: {
    ...ATTENTION_MODULES,
    ...DELTA_MODULES,
    ...EXPERT_MODULES,
    ffn_gate_shexp: ["gate"],
    ffn_up_shexp: ["up"],
    ffn_down_shexp: ["down"],
    ffn_gate_inp_shexp: ["sharedGate"],
  },
  metadata: (decoder) => (
    { ...GGUF.metadata!(decoder), expert_shared_feed_forward_length: typed.count(decoder.intermediate) }
  ),
};

const MOE_MLX: MlxArchitecture = {
  translate: translateForMlx,
  nestedType: "qwen3_5_moe",
  holdsWholeGains: true,
  experts: "mlp.switch_mlp",
  eightBitTensors: /\.(router|sharedGate)\.weight$/,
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
  gguf: MOE_GGUF,
  mlx: MOE_MLX,
};
