/**
 * What mlx-lm's code for each family reads of a config, and what it cannot compute. Its defaults often differ from
 * those of transformers, and most families do not read `rope_parameters`, so every key that it reads is spelt out.
 */
import { range } from "../../../base/array.ts";
import { isRecord } from "../../../base/records.ts";
import type { Config } from "../../../models/config.ts";
import { type Decoder, sitesByBlock } from "../../../models/decoder.ts";
import { type Attention, attentionIn, type Experts, expertsIn, sitesProducedBy } from "../../../models/sites.ts";
import { type MlxRope, mlxRope, ropeSettings } from "./rope.ts";

/** The keys of a config for mlx-lm, and the parts of the model that it would still get wrong. */
export interface Translation {
  /** These replace the keys of the language model's config. An undefined value removes its key. */
  readonly keys: Config;
  /** Each ends the sentence "mlx-lm's FAMILY does not have …". */
  readonly missing: readonly string[];
}

/** A family as mlx-lm implements it. */
export interface Architecture {
  /** Translates the description of a model, whose language model has this `config`. */
  translate(decoder: Decoder, config: Config): Translation;
  /** The only activation function that it has, if that is not SiLU. */
  readonly activation?: Decoder["activation"];
  /** Whether its heads always have the size `hidden_size` / `num_attention_heads`. */
  readonly derivesHeadSize?: true;
  readonly lacksAttentionBias?: true;
  /** Whether it has sliding windows, in a model that also has a layer of full attention. */
  readonly hasWindows?: true;
  /** The `model_type` under which it nests the family, if it has no type for the language model alone. */
  readonly nestedType?: string;
}

const ROPE_SCALING = "this model's RoPE scaling";

/** transformers' `rope_theta` for most families, where a config gives none. */
const DEFAULT_THETA = 10_000;

/** The keys that all families but GPT-2 have. */
function sizeKeys(decoder: Decoder): Config {
  return {
    hidden_size: decoder.hidden,
    intermediate_size: decoder.intermediate,
    num_hidden_layers: decoder.layers,
    num_attention_heads: decoder.heads,
    num_key_value_heads: decoder.kvHeads,
    head_dim: decoder.headSize,
    vocab_size: decoder.vocabulary,
    max_position_embeddings: decoder.context,
    rms_norm_eps: decoder.epsilon,
  };
}

/** The keys of a RoPE in the spelling of transformers 4. */
function flatRopeKeys(rope: MlxRope | undefined): Config {
  const isScaled = rope?.scaling.rope_type !== "default";
  return { rope_theta: rope?.theta, rope_scaling: isScaled ? rope?.scaling : undefined, rope_parameters: undefined };
}

/** The translation of a family that has Llama's keys, and the further `keys`. */
function likeLlama(
  decoder: Decoder,
  config: Config,
  { keys, theta = DEFAULT_THETA, ropeTypes }: { keys?: Config; theta?: number; ropeTypes?: string[] } = {},
): Translation {
  const settings = ropeSettings(config, theta);
  const rope = mlxRope({ rope: decoder.rope!, settings, context: decoder.context, types: ropeTypes });
  return { keys: { ...sizeKeys(decoder), ...flatRopeKeys(rope), ...keys }, missing: rope ? [] : [ROPE_SCALING] };
}

function layerTypes({ windows }: Decoder): string[] {
  return windows.map((window) => window ? "sliding_attention" : "full_attention");
}

function slidingWindow({ windows }: Decoder): number | undefined {
  return windows.find((window) => window !== null);
}

/** The keys of mlx-lm's Llama for windows. It fails on a list of `layer_types` without a layer of full attention. */
function llamaWindowKeys(decoder: Decoder, config: Config): Config {
  if (!decoder.windows.includes(null)) return { layer_types: undefined };
  const window = slidingWindow(decoder);
  if (window) return { layer_types: layerTypes(decoder), sliding_window: window };
  return config.layer_types ? { layer_types: layerTypes(decoder) } : {};
}

/** The n for which exactly every nth layer `isChosen`, or undefined if the layers follow no such pattern. */
function intervalOf(isChosen: readonly boolean[]): number | undefined {
  const interval = isChosen.indexOf(true) + 1;
  const isRegular = interval > 0 && isChosen.every((chosen, layer) => chosen === ((layer + 1) % interval === 0));
  return isRegular ? interval : undefined;
}

function attentionByLayer(decoder: Decoder): (Attention | undefined)[] {
  return sitesByBlock(decoder).map((sites) => attentionIn(sites)?.producer);
}

function expertsOf(decoder: Decoder): Experts | undefined {
  return expertsIn(sitesByBlock(decoder).flat())?.experts;
}

/** The keys of the experts in Qwen's families. */
function qwenExpertKeys(experts: Experts | undefined): Config {
  return {
    num_experts: experts?.count ?? 0,
    num_experts_per_tok: experts?.active ?? 0,
    moe_intermediate_size: experts?.product.width ?? 0,
    norm_topk_prob: experts?.normalized ?? false,
  };
}

/** Keeps the names of those parts that are missing. */
function missingOf(parts: Record<string, boolean>): string[] {
  return Object.keys(parts).filter((part) => parts[part]);
}

/** The section of Gemma's `rope_parameters` for one type of layer. */
function ropeSection({ rope_parameters: parameters }: Config, layerType: string): Config {
  return isRecord(parameters) && isRecord(parameters[layerType]) ? parameters[layerType] : {};
}

const gpt2: Architecture = {
  activation: "geluTanh",
  translate: (decoder) => ({
    keys: {
      n_ctx: decoder.context,
      n_positions: decoder.context,
      n_embd: decoder.hidden,
      n_head: decoder.heads,
      n_layer: decoder.layers,
      layer_norm_epsilon: decoder.epsilon,
      vocab_size: decoder.vocabulary,
    },
    missing: missingOf({
      "an n_inner other than 4 × n_embd": decoder.intermediate !== 4 * decoder.hidden,
      "attention without its scale": decoder.attentionScale !== decoder.headSize ** -0.5,
      "a head apart from the embeddings": !decoder.tied,
    }),
  }),
};

const llama: Architecture = {
  hasWindows: true,
  translate: (decoder, config) => likeLlama(decoder, config, { keys: llamaWindowKeys(decoder, config) }),
};

const smollm3: Architecture = {
  hasWindows: true,
  translate(decoder, config) {
    const hasRope = attentionByLayer(decoder).map((attention) => Number(attention!.rope !== "none"));
    const keys = { ...llamaWindowKeys(decoder, config), no_rope_layers: hasRope };
    return likeLlama(decoder, config, { keys, theta: 2_000_000 });
  },
};

const phi3: Architecture = {
  derivesHeadSize: true,
  translate(decoder, config) {
    const keys = {
      partial_rotary_factor: ropeSettings(config, DEFAULT_THETA).partial_rotary_factor ?? undefined,
      original_max_position_embeddings: decoder.rope!.long?.after ?? config.original_max_position_embeddings,
    };
    return likeLlama(decoder, { ...config, ...keys }, { keys, ropeTypes: ["longrope"] });
  },
};

const granite: Architecture = {
  derivesHeadSize: true,
  translate(decoder, config) {
    const keys = {
      embedding_multiplier: config.embedding_multiplier ?? 1,
      attention_multiplier: config.attention_multiplier ?? 1,
      residual_multiplier: config.residual_multiplier ?? 1,
      logits_scaling: config.logits_scaling ?? 1,
      attention_bias: config.attention_bias ?? false,
      mlp_bias: config.mlp_bias ?? false,
    };
    return likeLlama(decoder, config, { keys });
  },
};

const mixtral: Architecture = {
  derivesHeadSize: true,
  translate(decoder, config) {
    const { count, active } = expertsOf(decoder)!;
    const keys = { num_local_experts: count, num_experts_per_tok: active };
    return likeLlama(decoder, config, { keys, theta: 1_000_000, ropeTypes: [] });
  },
};

const qwen3Moe: Architecture = {
  lacksAttentionBias: true,
  translate(decoder, config) {
    const denseLayers = range(decoder.layers).filter((layer) => !expertsIn(sitesByBlock(decoder)[layer]));
    const keys = { ...qwenExpertKeys(expertsOf(decoder)), decoder_sparse_step: 1, mlp_only_layers: denseLayers };
    return likeLlama(decoder, config, { keys, ropeTypes: [] });
  },
};

const gemma3: Architecture = {
  activation: "geluTanh",
  lacksAttentionBias: true,
  hasWindows: true,
  translate(decoder, config) {
    const { context } = decoder;
    const fullSettings = { ...ropeSection(config, "full_attention"), ...config.rope_scaling as Config | undefined };
    const rope = mlxRope({
      rope: decoder.rope!,
      settings: { rope_theta: config.rope_theta ?? 1_000_000, ...fullSettings },
      context,
    });
    const localRope = mlxRope({
      rope: decoder.localRope!,
      settings: { rope_theta: config.rope_local_base_freq ?? 10_000, ...ropeSection(config, "sliding_attention") },
      context,
      types: [],
    });
    const interval = intervalOf(decoder.windows.map((window) => window === null));
    return {
      keys: {
        ...sizeKeys(decoder),
        ...flatRopeKeys(rope),
        rope_local_base_freq: localRope?.theta,
        sliding_window: slidingWindow(decoder) ?? config.sliding_window,
        sliding_window_pattern: interval,
        final_logit_softcapping: null,
      },
      missing: missingOf({
        [ROPE_SCALING]: !rope || !localRope,
        "this order of sliding and full attention": !interval,
        "final_logit_softcapping": decoder.logitCap !== undefined,
      }),
    };
  },
};

const gemma4: Architecture = {
  activation: "geluTanh",
  lacksAttentionBias: true,
  hasWindows: true,
  translate(decoder, config) {
    const ropeKeys = (rope: Decoder["rope"], layerType: string): Config | undefined => {
      const settings = { rope_theta: DEFAULT_THETA, ...ropeSection(config, layerType) };
      const found = mlxRope({ rope: rope!, settings, context: decoder.context });
      return found && { ...found.scaling, rope_theta: found.theta };
    };
    // Without `rope_parameters`, mlx-lm has the same RoPEs as transformers.
    const ropes = isRecord(config.rope_parameters)
      ? {
        full_attention: ropeKeys(decoder.rope, "full_attention"),
        sliding_attention: ropeKeys(decoder.localRope!, "sliding_attention"),
      }
      : undefined;
    const attentions = attentionByLayer(decoder);
    const full = attentions.at(-1)!;
    const sliding = attentions.find((attention) => attention!.window) ?? full;
    const keysAreValues = full.value === full.key;
    return {
      keys: {
        ...sizeKeys(decoder),
        head_dim: sliding.headSize,
        num_key_value_heads: sliding.kvHeads,
        global_head_dim: full.headSize,
        num_global_key_value_heads: keysAreValues ? full.kvHeads : undefined,
        // The four keys above say the same, and mlx-lm reads only those.
        per_layer_config: undefined,
        rope_parameters: ropes,
        layer_types: layerTypes(decoder),
        sliding_window: slidingWindow(decoder) ?? config.sliding_window,
        num_kv_shared_layers: config.num_kv_shared_layers ?? 0,
        use_double_wide_mlp: config.use_double_wide_mlp ?? false,
        hidden_size_per_layer_input: decoder.layerInputs?.width ?? 0,
        final_logit_softcapping: decoder.logitCap ?? null,
      },
      missing: missingOf({
        [ROPE_SCALING]: Object.values(ropes ?? {}).includes(undefined),
        "KV heads that differ between layers without attention_k_eq_v": !keysAreValues &&
          full.kvHeads !== sliding.kvHeads,
      }),
    };
  },
};

function translateQwen35(decoder: Decoder, config: Config): Translation {
  const settings = ropeSettings(config, DEFAULT_THETA);
  const rope = mlxRope({ rope: decoder.rope!, settings, context: decoder.context });
  const delta = sitesProducedBy("delta", sitesByBlock(decoder).flat()).at(0)?.producer;
  const interval = intervalOf(attentionByLayer(decoder).map((attention) => attention !== undefined));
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

/** The families that mlx-lm has, by the `model_type` of their language model. */
export const ARCHITECTURES: Readonly<Partial<Record<string, Architecture>>> = {
  gpt2,
  llama,
  mistral: llama,
  qwen2: { translate: likeLlama, derivesHeadSize: true },
  qwen3: { translate: likeLlama, lacksAttentionBias: true },
  phi3,
  smollm3,
  granite,
  olmo2: { translate: likeLlama },
  gemma3_text: gemma3,
  gemma4_text: gemma4,
  mixtral,
  qwen3_moe: qwen3Moe,
  qwen3_5_text: { translate: translateQwen35, nestedType: "qwen3_5" },
  qwen3_5_moe_text: { translate: translateQwen35, nestedType: "qwen3_5_moe" },
};
