/**
 * The terms in which a family says what mlx-lm's code for it reads of a config, and what that code cannot compute.
 * mlx-lm's defaults often differ from those of transformers, and most of its families do not read `rope_parameters`, so
 * every key that it reads is spelt out.
 */
import type { Config } from "../config.ts";
import type { Decoder } from "../decoder.ts";
import { truncatedYarnNote } from "../rope.ts";
import type { Experts } from "../sites.ts";
import type { LinearModule } from "./layout.ts";
import { type MlxRope, mlxRope, ropeSettings, type RopeSource } from "./mlx_rope.ts";
import { layerTypes, slidingWindow } from "./patterns.ts";

/** The keys of a config for mlx-lm, and the parts of the model that it would still get wrong. */
export interface Translation {
  /** These replace the keys of the language model's config. An undefined value removes its key. */
  readonly keys: Config;
  /** Each ends the sentence "mlx-lm's FAMILY does not have …". */
  readonly missing: readonly string[];
  /** Sentences on where mlx-lm differs from the model in a way that is accepted. */
  readonly notes?: readonly string[];
}

/** A family as mlx-lm implements it. */
export interface MlxArchitecture {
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
  /** The prefix of its tensors' names, if that is not `model.`. */
  readonly prefix?: string;
  /** Whether it has no head apart from the embeddings. */
  readonly alwaysTied?: true;
  /** The module of a block that holds all its experts, with one stacked tensor for each of their layers. */
  readonly experts?: string;
  /** The modules that it names otherwise than the family's checkpoints, or than some of them. */
  readonly linears?: readonly LinearModule[];
  /** Whether its norms hold their gains, where transformers holds the gains less 1. */
  readonly holdsWholeGains?: true;
  /** Matches the `Model`'s tensors to which its `quant_predicate` gives 8 bits in a file of any size. */
  readonly eightBitTensors?: RegExp;
}

/** The entry of `missing` for a RoPE that `mlxRope` cannot describe. */
export const ROPE_SCALING = "this model's RoPE scaling";

/** transformers' `rope_theta` for most families, where a config gives none. */
export const DEFAULT_THETA = 10_000;

/** The keys that all families but GPT-2 have. */
export function sizeKeys(decoder: Decoder): Config {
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
export function flatRopeKeys(rope: MlxRope | undefined): Config {
  const isScaled = rope?.scaling.rope_type !== "default";
  return { rope_theta: rope?.theta, rope_scaling: isScaled ? rope?.scaling : undefined, rope_parameters: undefined };
}

/** How a family's translation differs from Llama's. */
interface LlamaDifferences extends Pick<RopeSource, "acceptsUntruncatedYarn"> {
  readonly keys?: Config;
  readonly theta?: number;
  readonly ropeTypes?: string[];
}

/** The translation of a family that has Llama's keys, and the further `keys`. */
export function likeLlama(
  decoder: Decoder,
  config: Config,
  { keys, theta = DEFAULT_THETA, ropeTypes, acceptsUntruncatedYarn }: LlamaDifferences = {},
): Translation {
  const settings = ropeSettings(config, theta);
  const rope = mlxRope({
    rope: decoder.rope!,
    settings,
    context: decoder.context,
    types: ropeTypes,
    acceptsUntruncatedYarn,
  });
  return {
    keys: { ...sizeKeys(decoder), ...flatRopeKeys(rope), ...keys },
    missing: rope ? [] : [ROPE_SCALING],
    notes: rope?.scaling.truncate === false ? [truncatedYarnNote("mlx-lm")] : [],
  };
}

/** The keys of mlx-lm's Llama for windows. It fails on a list of `layer_types` without a layer of full attention. */
export function llamaWindowKeys(decoder: Decoder, config: Config): Config {
  if (!decoder.windows.includes(null)) return { layer_types: undefined };
  const window = slidingWindow(decoder);
  if (window) return { layer_types: layerTypes(decoder), sliding_window: window };
  return config.layer_types ? { layer_types: layerTypes(decoder) } : {};
}

/** The keys of the experts in Qwen's families. */
export function qwenExpertKeys(experts: Experts | undefined): Config {
  return {
    num_experts: experts?.count ?? 0,
    num_experts_per_tok: experts?.active ?? 0,
    moe_intermediate_size: experts?.product.width ?? 0,
    norm_topk_prob: experts?.normalized ?? false,
  };
}

/** Keeps the names of those parts that are missing. */
export function missingOf(parts: Record<string, boolean>): string[] {
  return Object.keys(parts).filter((part) => parts[part]);
}
