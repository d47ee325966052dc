/** The config keys and module names that the mixture-of-experts families have in common. */
import { z } from "zod";
import { type Config, ConfigError, COUNT, parseConfig } from "../config.ts";
import type { RoutingRule } from "../sites.ts";
import type { Layout, LinearModule } from "./layout.ts";

const COUNTS = z.object({
  num_experts: COUNT.optional(),
  num_local_experts: COUNT.optional(),
  num_experts_per_tok: COUNT.optional(),
});

/** The usual names of an expert's layers. */
const PROJECTIONS = { gate: "gate_proj", up: "up_proj", down: "down_proj" };

/** Reads the number of experts, which has two spellings, and the number that each token is routed to. */
export function expertCounts(raw: Config, defaults: { count: number; active: number }): typeof defaults {
  const config = parseConfig(COUNTS, raw);
  const count = config.num_experts ?? config.num_local_experts ?? defaults.count;
  const active = config.num_experts_per_tok ?? defaults.active;
  if (active > count) throw new ConfigError(`each token is routed to ${active} experts, but there are only ${count}.`);
  return { count, active };
}

/** The keys of DeepSeek-V3's routing. */
export interface SigmoidRoutingKeys {
  readonly n_routed_experts: number;
  readonly num_experts_per_tok: number;
  readonly n_group: number;
  readonly topk_group: number;
  readonly norm_topk_prob: boolean;
  readonly routed_scaling_factor: number;
}

const SIGMOID_ROUTING = z.object({
  n_routed_experts: COUNT,
  num_experts_per_tok: COUNT,
  n_group: COUNT,
  topk_group: COUNT,
  norm_topk_prob: z.boolean(),
  routed_scaling_factor: z.number().positive(),
  // transformers ignores these two, but a model that sets them otherwise was trained with another routing.
  scoring_func: z.literal("sigmoid", "Only sigmoid is supported").nullish(),
  topk_method: z.literal("noaux_tc", "Only noaux_tc is supported").nullish(),
});

/** Reads the routing that DeepSeek-V3 introduced: sigmoid scores, a bias on them for the choice, and groups of experts. */
export function sigmoidRouting(raw: Config, defaults: SigmoidRoutingKeys): RoutingRule {
  const config = parseConfig(SIGMOID_ROUTING, { ...defaults, ...raw });
  const { count, active } = expertCounts(raw, { count: config.n_routed_experts, active: config.num_experts_per_tok });
  const groups = { count: config.n_group, active: config.topk_group };
  const groupSize = count / groups.count;
  if (!Number.isInteger(groupSize) || groupSize < 2) {
    throw new ConfigError(`n_group (${groups.count}) does not divide the ${count} experts into groups of 2 or more.`);
  }
  if (groups.active > groups.count) {
    throw new ConfigError(`topk_group (${groups.active}) is more than n_group (${groups.count}).`);
  }
  if (active > groups.active * groupSize) {
    throw new ConfigError(
      `each token is routed to ${active} experts, but its topk_group groups have only ${groups.active * groupSize}.`,
    );
  }
  return {
    count,
    active,
    scoring: "sigmoid",
    hasSelectionBias: true,
    ...groups.active < groups.count && { groups },
    normalized: config.norm_topk_prob,
    scale: config.routed_scaling_factor,
  };
}

/** Adds the selection bias of `sigmoidRouting` and the layers of `withSharedExpert`, both in the block's `module`. */
export function withSharedExpertModules(layout: Layout, module = "mlp"): Layout {
  const shared = ["gate", "up", "down"].map((name) => (
    { name: `${module}.shared_experts.${name}_proj`, holds: [`${name}Shared`], bias: false }
  ));
  return {
    ...layout,
    linears: [...layout.linears, ...shared],
    others: { ...layout.others, "router.selectionBias": `${module}.gate.e_score_correction_bias` },
  };
}

/** The two tensors `[experts, out, in]` in which transformers 5 stores all experts of a `module`. */
export function stackedExperts(module: string): LinearModule[] {
  return [
    { name: `${module}.gate_up_proj`, holds: ["expertGate", "expertUp"], bias: false, stacked: true },
    { name: `${module}.down_proj`, holds: ["expertDown"], bias: false, stacked: true },
  ];
}

/** The modules of each expert within a block's `module`, given the names of its gate, up and down projections. */
export function separateExperts(module: string, { gate, up, down } = PROJECTIONS): LinearModule[] {
  return Object.entries({ expertGate: gate, expertUp: up, expertDown: down })
    .map(([linear, name]) => ({ name: `${module}.*.${name}`, holds: [linear], bias: false }));
}

/**
 * Adds a router and experts, which lie in the block's `module`, to a layout. The last argument has the names of each
 * expert's gate, up and down projections. A checkpoint that stacks its experts has them in `mlp` whatever the family.
 */
export function withExperts(layout: Layout, module = "mlp", projections = PROJECTIONS): Layout {
  const expertModules = separateExperts(`${module}.experts`, projections);
  const routerIn = (module: string): LinearModule => ({ name: `${module}.gate`, holds: ["router"], bias: false });
  return {
    ...layout,
    linears: [...layout.linears, routerIn(module), ...expertModules],
    stacked: [routerIn("mlp"), ...stackedExperts("mlp.experts")],
  };
}
