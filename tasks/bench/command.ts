import { flagOf } from "../options/schema.ts";
import { terminalReporter } from "../../workflow/progress.ts";
import { numberOrText } from "../cli/flags.ts";
import type { Verb } from "../cli/verb.ts";
import { type Benchmark, runBenchmark, showBenchmark } from "./benchmark.ts";
import { type Settings, settingsSchema } from "./settings.ts";

const [MEASURED, PEERS] = ["What to measure:", "Comparison with peers:"];
const TITLES: Record<keyof Settings, string> = {
  parts: MEASURED,
  device: MEASURED,
  iterations: MEASURED,
  cases: MEASURED,
  model: PEERS,
  calibration: PEERS,
  eval: PEERS,
  samples: PEERS,
  seqLen: PEERS,
  evalWindows: PEERS,
  rounds: PEERS,
  presets: PEERS,
  tools: PEERS,
  calibrations: PEERS,
  texts: PEERS,
  keep: PEERS,
  llamaCpp: PEERS,
  autoroundSteps: PEERS,
  python: PEERS,
  setupPeers: PEERS,
};

export default {
  description: "Measures speed and memory: against peers, against this machine's limits, and as models grow.",
  flags(program) {
    for (const [name, schema] of Object.entries(settingsSchema.shape)) {
      program.optionsGroup(TITLES[name as keyof Settings]);
      const fallback = schema.parse(undefined);
      const help = `${schema.description}${fallback ? ` (default: ${fallback})` : ""}`;
      if (typeof fallback === "boolean") program.option(flagOf(name), help);
      else if (typeof fallback === "number") program.option(`${flagOf(name)} <number>`, help, numberOrText);
      else program.option(`${flagOf(name)} <value>`, help);
    }
    return program;
  },
  async work(flags): Promise<Benchmark> {
    const benchmark = await runBenchmark(flags, terminalReporter());
    if (Object.keys({ ...benchmark.failures, ...benchmark.counts?.failures }).length > 0) Deno.exitCode = 1;
    return benchmark;
  },
  show: showBenchmark,
} satisfies Verb<Partial<Record<keyof Settings, unknown>>, Benchmark>;
