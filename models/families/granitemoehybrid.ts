import { z } from "zod";
import { typed } from "../../formats/gguf_metadata.ts";
import { expertsBranch, withSharedExpert } from "../branches.ts";
import { type Config, ConfigError, COUNT, parseConfig, SIZE } from "../config.ts";
import type { Decoder } from "../decoder.ts";
import { mamba2Branch, type Mamba2Shape } from "../mixers/mamba2.ts";
import { mlpBranch } from "../mixers/product.ts";
import type { Branch } from "../sites.ts";
import { expertCounts } from "./experts.ts";
import type { Family } from "./family.ts";
import {
  ATTENTION_MODULES,
  EXPERT_MODULES,
  type GgufArchitecture,
  MLP_MODULES,
  SHARED_EXPERT_MODULES,
} from "./gguf.ts";
import { GRANITE_GGUF, graniteDecoder, graniteMlxKeys } from "./granite.ts";
import { withGraniteExperts } from "./granitemoe.ts";
import type { Layout } from "./layout.ts";
import { biasedLayout } from "./llama.ts";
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
import { likeLlama, missingOf, type MlxArchitecture, sizeKeys } from "./mlx.ts";
import { attentionsOf, expertsOf, kvHeadsByLayer, sharedExpertWidth } from "./patterns.ts";

const CONFIG = z.object({
  num_local_experts: z.int().min(0).default(8),
  shared_intermediate_size: SIZE.default(1024),
  position_embedding_type: z.enum(["rope", "nope"]).nullish(),
  mamba_proj_bias: z.boolean().default(false),
});

const MAMBA = z.object({
  mamba_n_heads: COUNT.default(128),
  mamba_n_groups: COUNT.default(1),
  mamba_d_state: COUNT.default(256),
  mamba_d_head: z.union([COUNT, z.literal("auto")]).default("auto"),
  mamba_d_conv: COUNT.min(2).default(4),
  mamba_expand: COUNT.default(2),
  mamba_conv_bias: z.boolean().default(true),
});

/** The types of a layer, as the published configs name them and as transformers 5 does. */
const LAYER_TYPE = z.enum(["mamba", "attention", "linear_attention", "full_attention"]);

/** Says for each layer whether it has attention. Without a list of types, none has. */
function attentionLayers(raw: Config, layers: number): boolean[] {
  const types = z.array(LAYER_TYPE).length(layers).nullish();
  const config = parseConfig(z.object({ layer_types: types, layers_block_type: types }), raw);
  const list = config.layers_block_type ?? config.layer_types ?? Array(layers).fill("mamba");
  return list.map((type) => type === "attention" || type === "full_attention");
}

function mambaShape(raw: Config, { hidden, activation }: Decoder): Mamba2Shape {
  const config = parseConfig(MAMBA, raw);
  const heads = config.mamba_n_heads;
  const width = config.mamba_expand * hidden;
  const headSize = config.mamba_d_head === "auto" ? Math.floor(width / heads) : config.mamba_d_head;
  if (heads * headSize !== width) {
    throw new ConfigError(
      `mamba_n_heads (${heads}) times mamba_d_head (${headSize}) is not mamba_expand times hidden_size (${width}).`,
    );
  }
  const shape = {
    heads,
    headSize,
    stateSize: config.mamba_d_state,
    groups: config.mamba_n_groups,
    kernelSize: config.mamba_d_conv,
    hasConvolutionBias: config.mamba_conv_bias,
    activation,
    ...stepLimits(raw),
  };
  checkGroups(shape, { heads: "mamba_n_heads", groups: "mamba_n_groups" });
  return shape;
}

function hybridLayout(config: Config, mambaHasBias: boolean): Layout {
  const layout = biasedLayout({ attention_bias: config.attention_bias });
  // The module `shared_mlp` holds the shared expert, or the only MLP of a model without experts.
  const mlp = ["", "Shared"].flatMap((suffix) => [
    { name: "shared_mlp.input_linear", holds: [`gate${suffix}`, `up${suffix}`], bias: false },
    { name: "shared_mlp.output_linear", holds: [`down${suffix}`], bias: false },
  ]);
  const attention = layout.linears.filter(({ name }) => name.startsWith("self_attn."));
  return withGraniteExperts(withMamba2({ ...layout, linears: [...attention, ...mlp] }, "mamba", mambaHasBias));
}

const GGUF: GgufArchitecture = {
  ...GRANITE_GGUF,
  name: "granitehybrid",
  otherName(decoder) {
    if (mamba2Of(decoder)) return undefined;
    return expertsOf(decoder) ? "granitemoe" : "granite";
  },
  modules: { ...ATTENTION_MODULES, ...MAMBA2_MODULES, ...MLP_MODULES, ...EXPERT_MODULES, ...SHARED_EXPERT_MODULES },
  others: MAMBA2_TENSORS,
  arrange: arrangeMamba2,
  metadata(decoder) {
    const mamba = mamba2Of(decoder);
    return {
      ...GRANITE_GGUF.metadata!(decoder),
      // llama.cpp's Granites take this key as the switch for RoPE.
      "rope.scaling.finetuned": typed.flag(decoder.rope !== null),
      ...expertsOf(decoder) && { expert_shared_feed_forward_length: typed.count(sharedExpertWidth(decoder)) },
      ...mamba && { ...mamba2Metadata(mamba), "attention.head_count_kv": kvHeadsByLayer(decoder) },
    };
  },
  *differences(decoder) {
    const mamba = mamba2Of(decoder);
    if (!mamba) return;
    if (mamba.heads * mamba.headSize !== 2 * decoder.hidden) yield "a mamba_expand of 2";
    yield* mamba2Differences(mamba);
  },
};

const MLX: MlxArchitecture = {
  derivesHeadSize: true,
  experts: "block_sparse_moe.switch_mlp",
  eightBitTensors: /\.router\.weight$/,
  linears: [
    { name: "block_sparse_moe.router.layer", holds: ["router"], bias: false },
    ...["gate", "up", "down"].map((linear) => ({ name: `mlp.${linear}_proj`, holds: [linear], bias: false })),
  ],
  translate(decoder, config) {
    const mamba = mamba2Of(decoder);
    const experts = expertsOf(decoder);
    const { keys, missing } = decoder.rope
      ? likeLlama(decoder, config, { ropeTypes: ["default"] })
      : { keys: sizeKeys(decoder), missing: [] };
    return {
      keys: {
        ...keys,
        ...graniteMlxKeys(config),
        mlp_bias: false,
        position_embedding_type: decoder.rope ? "rope" : "nope",
        layer_types: attentionsOf(decoder).map((attention) => attention ? "attention" : "mamba"),
        num_local_experts: experts?.count ?? 0,
        num_experts_per_tok: experts?.active ?? 0,
        shared_intermediate_size: sharedExpertWidth(decoder),
        time_step_limit: mlxStepLimits(mamba),
        ...mamba && {
          mamba_n_heads: mamba.heads,
          mamba_d_head: mamba.headSize,
          mamba_d_state: mamba.stateSize,
          mamba_n_groups: mamba.groups,
          mamba_d_conv: mamba.kernelSize,
          mamba_conv_bias: mamba.hasConvolutionBias,
          mamba_proj_bias: config.mamba_proj_bias ?? false,
        },
      },
      missing: [
        ...missing,
        ...missingOf({
          "a model without attention": !attentionsOf(decoder).some(Boolean),
          "a norm for each of mamba_n_groups": mamba !== undefined && mamba.groups > 1,
        }),
      ],
    };
  },
};

/**
 * Granite 4.0 has Granite's multipliers. Each block has Mamba-2 or attention, and then an MLP, or experts in parallel
 * with a shared one. Its attention has RoPE only if the config asks for that.
 */
export const graniteMoeHybrid: Family = {
  type: "granitemoehybrid",
  hasExperts: true,
  describe(raw) {
    const config = parseConfig(CONFIG, raw);
    const hasExperts = config.num_local_experts > 0;
    const sizes = hasExperts ? raw : { ...raw, intermediate_size: config.shared_intermediate_size };
    const feedForward = (base: Decoder): Branch[] => {
      if (!hasExperts) return [mlpBranch(base.hidden, base)];
      const routing = { ...expertCounts(raw, { count: 8, active: 2 }), normalized: true };
      const shared = { ...base, intermediate: config.shared_intermediate_size };
      return withSharedExpert(shared, expertsBranch(base.hidden, base, routing));
    };
    const decoder = graniteDecoder(this.type, sizes, (base, attention, layer) => [
      attentionLayers(raw, base.layers)[layer] ? attention() : mamba2Branch(base.hidden, mambaShape(raw, base)),
      ...feedForward(base),
    ]);
    const rope = config.position_embedding_type === "rope" ? decoder.rope : null;
    return { decoder: { ...decoder, rope }, layout: hybridLayout(raw, config.mamba_proj_bias) };
  },
  gguf: GGUF,
  mlx: MLX,
};
