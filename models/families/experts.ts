/** The config keys and module names that the mixture-of-experts families have in common. */
import { z } from "zod";
import { type Config, ConfigError, COUNT, parseConfig } from "../config.ts";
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
