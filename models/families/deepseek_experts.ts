/**
 * The feed-forward part that DeepSeek-V3 introduced and GLM-4.5 took over. The first layers have an MLP, and the others
 * have experts with sigmoid routing beside a shared expert. Checkpoints have one more block, which drafts tokens.
 */
import { z } from "zod";
import { type Metadata, typed } from "../../formats/gguf_metadata.ts";
import { expertsBranch, withSharedExpert } from "../branches.ts";
import { type Config, ConfigError, COUNT, parseConfig, SIZE } from "../config.ts";
import { type Decoder, sitesByBlock } from "../decoder.ts";
import { mlpBranch } from "../mixers/product.ts";
import { type Branch, expertsIn, sitesProducedBy } from "../sites.ts";
import { sigmoidRouting, type SigmoidRoutingKeys, withExperts, withSharedExpertModules } from "./experts.ts";
import { EXPERT_MODULES, MLP_MODULES, SHARED_EXPERT_MODULES, sigmoidRoutingMetadata } from "./gguf.ts";
import type { Layout } from "./layout.ts";
import { missingOf, type Translation } from "./mlx.ts";
import { expertsOf } from "./patterns.ts";

const SIZES = z.object({
  moe_intermediate_size: SIZE,
  n_shared_experts: COUNT,
  first_k_dense_replace: z.int().nonnegative(),
  moe_layer_freq: z.literal(1, "Only experts in every later layer are supported").nullish(),
});

const DRAFTER = z.object({ num_nextn_predict_layers: z.int().nonnegative().nullish() });

/** The keys of the feed-forward part, for which each family has its own defaults. */
export interface FeedForwardKeys extends SigmoidRoutingKeys {
  readonly moe_intermediate_size: number;
  readonly n_shared_experts: number;
  readonly first_k_dense_replace: number;
}

/** llama.cpp's modules for these layers. */
export const FEED_FORWARD_MODULES = { ...MLP_MODULES, ...EXPERT_MODULES, ...SHARED_EXPERT_MODULES } as const;

/** Reads a config, and gives a function that lists the branches after a layer's attention. */
export function feedForwardBranches(
  base: Decoder,
  raw: Config,
  defaults: FeedForwardKeys,
): (layer: number) => Branch[] {
  const config = parseConfig(SIZES, { ...defaults, ...raw });
  const denseLayers = config.first_k_dense_replace;
  if (denseLayers >= base.layers) {
    throw new ConfigError(
      `first_k_dense_replace (${denseLayers}) leaves none of the ${base.layers} layers for experts.`,
    );
  }
  const shape = { ...base, intermediate: config.moe_intermediate_size };
  const experts = expertsBranch(base.hidden, shape, sigmoidRouting(raw, defaults));
  const mixture = withSharedExpert({ ...shape, intermediate: config.n_shared_experts * shape.intermediate }, experts);
  return (layer) => layer < denseLayers ? [mlpBranch(base.hidden, base)] : mixture;
}

/** Adds the modules of the feed-forward part to a layout, and the drafter unless the config says that it has none. */
export function withFeedForwardModules(layout: Layout, { layers }: Decoder, config: Config): Layout {
  const hasDrafter = parseConfig(DRAFTER, config).num_nextn_predict_layers !== 0;
  return { ...withSharedExpertModules(withExperts(layout)), drafter: hasDrafter ? `layers.${layers}` : undefined };
}

/** What llama.cpp must be told of the feed-forward part, besides the experts' number and width. */
export function feedForwardMetadata(decoder: Decoder): Metadata {
  const { denseLayers, sharedExperts } = countsOf(decoder);
  return {
    ...sigmoidRoutingMetadata(expertsOf(decoder)!),
    leading_dense_block_count: typed.count(denseLayers),
    expert_shared_count: typed.count(sharedExperts),
  };
}

/** What mlx-lm must be told of the feed-forward part. */
export function feedForwardForMlx(decoder: Decoder): Translation {
  const { count, active, groups, normalized, scale, product } = expertsOf(decoder)!;
  const { denseLayers, sharedExperts } = countsOf(decoder);
  const keys: FeedForwardKeys = {
    n_routed_experts: count,
    num_experts_per_tok: active,
    n_group: groups?.count ?? 1,
    topk_group: groups?.active ?? 1,
    norm_topk_prob: normalized,
    routed_scaling_factor: scale!,
    moe_intermediate_size: product.width,
    n_shared_experts: sharedExperts,
    first_k_dense_replace: denseLayers,
  };
  return {
    keys: { ...keys },
    missing: missingOf({ "norm_topk_prob with one expert for each token": normalized && active === 1 }),
  };
}

function countsOf(decoder: Decoder): { denseLayers: number; sharedExperts: number } {
  const blocks = sitesByBlock(decoder);
  const denseLayers = blocks.findIndex(expertsIn);
  const [shared] = sitesProducedBy("product", blocks[denseLayers]);
  return { denseLayers, sharedExperts: shared.width / expertsOf(decoder)!.product.width };
}
