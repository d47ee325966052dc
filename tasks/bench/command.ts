import { flagOf } from "../options/schema.ts";
import { terminalReporter } from "../../workflow/progress.ts";
import { numberOrText } from "../cli/flags.ts";
import type { Verb } from "../cli/verb.ts";
import { type Benchmark, runBenchmark, showBenchmark } from "./benchmark.ts";
import { gpuHasFailed } from "./parts/gpu.ts";
import { type Settings, settingsSchema } from "./settings.ts";

const MEASURE_HEADING = "What to measure:";
const PEERS_HEADING = "Comparison with peers:";

/** The heading under which `--help` lists each flag. */
const HEADINGS: Record<keyof Settings, string> = {
  parts: MEASURE_HEADING,
  device: MEASURE_HEADING,
  iterations: MEASURE_HEADING,
  cases: MEASURE_HEADING,
  model: PEERS_HEADING,
  calibration: PEERS_HEADING,
  eval: PEERS_HEADING,
  samples: PEERS_HEADING,
  seqLen: PEERS_HEADING,
  evalWindows: PEERS_HEADING,
  rounds: PEERS_HEADING,
  presets: PEERS_HEADING,
  tools: PEERS_HEADING,
  efforts: PEERS_HEADING,
  calibrations: PEERS_HEADING,
  texts: PEERS_HEADING,
  keep: PEERS_HEADING,
  llamaCpp: PEERS_HEADING,
  autoroundSteps: PEERS_HEADING,
  python: PEERS_HEADING,
  setupPeers: PEERS_HEADING,
};

export default {
  description:
    "Measures speed and memory, and compares them with other tools (the peers) and with this machine's limits.",
  flags(program) {
    for (const [name, schema] of Object.entries(settingsSchema.shape)) {
      program.optionsGroup(HEADINGS[name as keyof Settings]);
      const defaultValue = schema.parse(undefined);
      const description = schema.description!;
      const help = defaultValue ? `${description} (default: ${defaultValue})` : description;
      if (typeof defaultValue === "boolean") program.option(flagOf(name), help);
      else if (typeof defaultValue === "number") program.option(`${flagOf(name)} <number>`, help, numberOrText);
      else program.option(`${flagOf(name)} <value>`, help);
    }
    return program;
  },
  async work(flags): Promise<Benchmark> {
    const benchmark = await runBenchmark(flags, terminalReporter());
    const failures = { ...benchmark.failures, ...benchmark.counts?.failures };
    if (Object.keys(failures).length > 0 || (benchmark.gpu && gpuHasFailed(benchmark.gpu))) Deno.exitCode = 1;
    return benchmark;
  },
  show: showBenchmark,
} satisfies Verb<Partial<Record<keyof Settings, unknown>>, Benchmark>;
