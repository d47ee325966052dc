/** What the families with experts share. */
import { z } from "zod";
import { type Config, ConfigError, COUNT, parseConfig } from "../config.ts";
import type { Layout, LinearModule } from "./layout.ts";

const COUNTS = z.object({
  num_experts: COUNT.optional(),
  num_local_experts: COUNT.optional(),
  num_experts_per_tok: COUNT.optional(),
});

/** How many experts there are, under either name for that, and how many take a token. */
export function expertCounts(raw: Config, defaults: { count: number; active: number }): typeof defaults {
  const config = parseConfig(COUNTS, raw);
  const count = config.num_experts ?? config.num_local_experts ?? defaults.count;
  const active = config.num_experts_per_tok ?? defaults.active;
  if (active > count) throw new ConfigError(`each token is to have ${active} experts, but there are only ${count}.`);
  return { count, active };
}

/** The two tensors in which transformers 5 stacks the experts of a `module`. */
export function stackedExperts(module: string): LinearModule[] {
  return [
    { name: `${module}.gate_up_proj`, holds: ["expertGate", "expertUp"], bias: false, stacked: true },
    { name: `${module}.down_proj`, holds: ["expertDown"], bias: false, stacked: true },
  ];
}

/** The layout with a router and experts in `module`, each with a `gate`, `up` and `down`, or else stacked in `mlp`. */
export function withExperts(
  layout: Layout,
  module = "mlp",
  [gate, up, down] = ["gate_proj", "up_proj", "down_proj"],
): Layout {
  const own = Object.entries({ expertGate: gate, expertUp: up, expertDown: down })
    .map(([linear, name]) => ({ name: `${module}.experts.*.${name}`, holds: [linear], bias: false }));
  const routerIn = (module: string): LinearModule => ({ name: `${module}.gate`, holds: ["router"], bias: false });
  return {
    ...layout,
    linears: [...layout.linears, routerIn(module), ...own],
    stacked: [routerIn("mlp"), ...stackedExperts("mlp.experts")],
  };
}
