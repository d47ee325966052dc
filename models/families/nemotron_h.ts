import { z } from "zod";
import { typed } from "../../formats/gguf_metadata.ts";
import { expertsBranch, withSharedExpert } from "../branches.ts";
import { type Config, ConfigError, COUNT, parseConfig, SIZE } from "../config.ts";
import { type Decoder, sitesByBlock } from "../decoder.ts";
import { mamba2Branch, type Mamba2Shape } from "../mixers/mamba2.ts";
import { mlpBranch } from "../mixers/product.ts";
import { attentionIn, type Branch, expertsIn, sitesProducedBy } from "../sites.ts";
import { separateExperts, sigmoidRouting } from "./experts.ts";
import { ACTIVATION, type Family } from "./family.ts";
import {
  ATTENTION_MODULES,
  EXPERT_MODULES,
  type GgufArchitecture,
  MLP_MODULES,
  SELECTION_BIAS,
  SHARED_EXPERT_MODULES,
  sigmoidRoutingMetadata,
} from "./gguf.ts";
import type { Layout, LinearModule } from "./layout.ts";
import { llamaDecoder, llamaLayout, withBlocks } from "./llama.ts";
import {
  arrangeMamba2,
  checkGroups,
  MAMBA2_MODULES,
  MAMBA2_TENSORS,
  mamba2Differences,
  mamba2Metadata,
  mamba2Of,
  mlxStepLimits,
  stepLimits,
  withMamba2,
} from "./mamba2.ts";
import { missingOf, type MlxArchitecture, sizeKeys } from "./mlx.ts";
import { expertsOf, kvHeadsByLayer, sharedExpertWidth } from "./patterns.ts";

const DEFAULTS = {
  vocab_size: 131072,
  intermediate_size: 21504,
  num_key_value_heads: 8,
  max_position_embeddings: 4096,
};

const ROUTING_DEFAULTS = {
  n_routed_experts: 8,
  num_experts_per_tok: 2,
  n_group: 1,
  topk_group: 1,
  norm_topk_prob: true,
  routed_scaling_factor: 1,
};

/** The letter in `hybrid_override_pattern` for each type of block, by the type's old name and by its new one. */
const LETTERS = { mamba: "M", linear_attention: "M", attention: "*", full_attention: "*", mlp: "-", moe: "E" };
const BLOCK_TYPES = z.array(z.enum(Object.keys(LETTERS) as (keyof typeof LETTERS)[])).nullish();

const CONFIG = z.object({
  layers_block_type: BLOCK_TYPES,
  layer_types: BLOCK_TYPES,
  hybrid_override_pattern: z.string().regex(/^[M*E-]+$/, "The types of block are M, *, - and E").default("ME*-"),
  // The first published models have only the second of these keys.
  head_dim: COUNT.nullish(),
  attention_head_dim: COUNT.default(128),
  layer_norm_epsilon: z.number().nonnegative().default(1e-5),
  mlp_hidden_act: ACTIVATION.prefault("relu2"),
  mlp_bias: z.boolean().default(false),
  use_bias: z.boolean().default(false),
  attention_bias: z.literal(false, "transformers has no biases in this family's attention").optional(),
  sliding_window: z.null("A sliding window is not supported in this family").optional(),
});

const MAMBA = z.object({
  mamba_num_heads: COUNT.default(128),
  mamba_head_dim: COUNT.default(64),
  mamba_hidden_act: ACTIVATION.prefault("silu"),
  ssm_state_size: COUNT.default(128),
  // Each of these three keys has a second name, which takes precedence.
  n_groups: COUNT.default(8),
  mamba_n_groups: COUNT.optional(),
  conv_kernel: COUNT.min(2).default(4),
  mamba_d_conv: COUNT.min(2).optional(),
  use_conv_bias: z.boolean().default(true),
  mamba_conv_bias: z.boolean().optional(),
});

const EXPERTS = z.object({
  moe_intermediate_size: SIZE.default(7688),
  moe_shared_expert_intermediate_size: SIZE.default(7688),
  moe_latent_size: z.null("Experts in a latent space, as in Nemotron 3 Super, are not supported").optional(),
});

/**
 * `time_step_min` only initializes a model, so it is not read. Some versions of transformers, such as 5.21, wrongly take
 * it as the least time step.
 */
function mambaShape(raw: Config): Mamba2Shape {
  const config = parseConfig(MAMBA, raw);
  const shape = {
    heads: config.mamba_num_heads,
    headSize: config.mamba_head_dim,
    stateSize: config.ssm_state_size,
    groups: config.mamba_n_groups ?? config.n_groups,
    kernelSize: config.mamba_d_conv ?? config.conv_kernel,
    hasConvolutionBias: config.mamba_conv_bias ?? config.use_conv_bias,
    activation: config.mamba_hidden_act,
    ...stepLimits({ time_step_limit: raw.mamba_dt_limit ?? raw.time_step_limit }),
  };
  checkGroups(shape, { heads: "mamba_num_heads", groups: "n_groups" });
  return shape;
}

function expertBranches(raw: Config, base: Decoder): Branch[] {
  const config = parseConfig(EXPERTS, raw);
  const routing = sigmoidRouting(raw, ROUTING_DEFAULTS);
  const experts = expertsBranch(base.hidden, { ...base, intermediate: config.moe_intermediate_size }, routing);
  return withSharedExpert({ ...base, intermediate: config.moe_shared_expert_intermediate_size }, experts);
}

/** Whatever a block has lies in its module `mixer`, after its one `norm`. */
function nemotronLayout({ mlp_bias: mlpBias, use_bias: mambaBias }: z.infer<typeof CONFIG>): Layout {
  const module = (name: string, linear: string, bias = false): LinearModule => (
    { name: `mixer.${name}`, holds: [linear], bias }
  );
  const layout: Layout = {
    ...llamaLayout(),
    prefix: "backbone.",
    otherPrefix: "model.",
    embedding: "embeddings",
    norms: { attentionNorm: "norm", mlpNorm: "norm" },
    linears: [
      ...["q", "k", "v", "o"].map((linear) => module(`${linear}_proj`, linear)),
      ...["up", "down"].map((linear) => module(`${linear}_proj`, linear, mlpBias)),
      ...["up", "down"].map((linear) => module(`shared_experts.${linear}_proj`, `${linear}Shared`, mlpBias)),
      module("gate", "router"),
      ...separateExperts("mixer.experts"),
    ],
    stacked: [
      { ...module("experts.up_proj", "expertUp"), stacked: true },
      { ...module("experts.down_proj", "expertDown"), stacked: true },
    ],
    others: { "router.selectionBias": "mixer.gate.e_score_correction_bias" },
    drafter: "mtp",
    norm: "norm_f",
  };
  return withMamba2(layout, "mixer", mambaBias);
}

/** The letter of each block in `hybrid_override_pattern`. */
function patternOf(decoder: Decoder): string[] {
  return sitesByBlock(decoder).map((sites) => {
    if (expertsIn(sites)) return LETTERS.moe;
    if (attentionIn(sites)) return LETTERS.attention;
    return sitesProducedBy("mamba2", sites).length > 0 ? LETTERS.mamba : LETTERS.mlp;
  });
}

const GGUF: GgufArchitecture = {
  name: "nemotron_h",
  otherName: (decoder) => (expertsOf(decoder) ? "nemotron_h_moe" : undefined),
  modules: { ...ATTENTION_MODULES, ...MAMBA2_MODULES, ...MLP_MODULES, ...EXPERT_MODULES, ...SHARED_EXPERT_MODULES },
  norms: { mlpNorm: "attn_norm" },
  others: { ...MAMBA2_TENSORS, ...SELECTION_BIAS },
  biases: ["up", "down"],
  activation: "relu2",
  anyHeadSize: true,
  // There is no RoPE, but the converter reorders q and k all the same.
  interleaved: true,
  arrange: arrangeMamba2,
  metadata(decoder) {
    const experts = expertsOf(decoder);
    // llama.cpp tells the types of block apart by which of their sizes are 0.
    const widthByLetter = { [LETTERS.mlp]: decoder.intermediate, [LETTERS.moe]: experts?.product.width };
    return {
      ...mamba2Metadata(mamba2Of(decoder)!),
      "attention.head_count_kv": kvHeadsByLayer(decoder),
      "attention.layer_norm_epsilon": typed.float(decoder.epsilon),
      feed_forward_length: typed.list("INT32", patternOf(decoder).map((letter) => widthByLetter[letter] ?? 0)),
      ...experts && {
        ...sigmoidRoutingMetadata(experts),
        expert_shared_feed_forward_length: typed.count(sharedExpertWidth(decoder)),
        expert_shared_count: typed.count(1),
      },
    };
  },
  *differences(decoder) {
    yield* mamba2Differences(mamba2Of(decoder)!);
    if (expertsOf(decoder) && patternOf(decoder).includes(LETTERS.mlp)) yield "either MLPs or experts";
  },
};

const MLX: MlxArchitecture = {
  prefix: "backbone.",
  activation: "relu2",
  linears: [
    { name: "mixer.switch_mlp.fc1.weight", holds: ["expertUp"], bias: false, stacked: true },
    { name: "mixer.switch_mlp.fc2.weight", holds: ["expertDown"], bias: false, stacked: true },
  ],
  translate(decoder, config) {
    const mamba = mamba2Of(decoder)!;
    const experts = expertsOf(decoder);
    const keys = {
      ...sizeKeys(decoder),
      hybrid_override_pattern: patternOf(decoder).join(""),
      layer_norm_epsilon: decoder.epsilon,
      attention_bias: false,
      mlp_bias: config.mlp_bias ?? false,
      use_bias: config.use_bias ?? false,
      mamba_proj_bias: config.use_bias ?? false,
      mamba_num_heads: mamba.heads,
      mamba_head_dim: mamba.headSize,
      ssm_state_size: mamba.stateSize,
      n_groups: mamba.groups,
      conv_kernel: mamba.kernelSize,
      use_conv_bias: mamba.hasConvolutionBias,
      time_step_limit: mlxStepLimits(mamba),
      ...experts && {
        n_routed_experts: experts.count,
        num_experts_per_tok: experts.active,
        n_group: experts.groups?.count ?? 1,
        topk_group: experts.groups?.active ?? 1,
        norm_topk_prob: experts.normalized,
        routed_scaling_factor: experts.scale,
        moe_intermediate_size: experts.product.width,
        n_shared_experts: 1,
        moe_shared_expert_intermediate_size: sharedExpertWidth(decoder),
      },
    };
    const missing = missingOf({
      "this mamba_hidden_act": mamba.activation !== "silu",
      "tied embeddings": decoder.tied,
    });
    return { keys, missing };
  },
};

/**
 * Each block of Nemotron-H has only one of these: Mamba-2, attention without RoPE, an MLP without a gate, or experts
 * without gates in parallel with a shared one.
 */
export const nemotronH: Family = {
  type: "nemotron_h",
  hasExperts: true,
  adoptedClasses: ["configuration_nemotron_h.NemotronHConfig", "modeling_nemotron_h.NemotronHForCausalLM"],
  describe(raw) {
    const config = parseConfig(CONFIG, raw);
    const types = config.layers_block_type ?? config.layer_types;
    const pattern = types?.map((type) => LETTERS[type]) ?? [...config.hybrid_override_pattern];
    const patternKey = types ? "layers_block_type" : "hybrid_override_pattern";
    if ((raw.num_hidden_layers ?? pattern.length) !== pattern.length) {
      throw new ConfigError(`${patternKey} has ${pattern.length} blocks, which differs from num_hidden_layers.`);
    }
    if (!pattern.includes(LETTERS.mamba)) throw new ConfigError(`${patternKey} has no Mamba-2 block.`);
    const sizes = llamaDecoder(this.type, {
      ...DEFAULTS,
      ...raw,
      num_hidden_layers: pattern.length,
      head_dim: config.head_dim ?? config.attention_head_dim,
      rms_norm_eps: config.layer_norm_epsilon,
    });
    const base = { ...sizes, activation: config.mlp_hidden_act, gated: false, rope: null };
    const decoder = withBlocks(base, (layer, attention) => {
      if (pattern[layer] === LETTERS.mamba) return [mamba2Branch(base.hidden, mambaShape(raw))];
      if (pattern[layer] === LETTERS.attention) return [attention()];
      return pattern[layer] === LETTERS.mlp ? [mlpBranch(base.hidden, base)] : expertBranches(raw, base);
    });
    return { decoder, layout: nemotronLayout(config) };
  },
  gguf: GGUF,
  mlx: MLX,
};
