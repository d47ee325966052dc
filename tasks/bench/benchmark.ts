import { cpus, loadavg, totalmem } from "node:os";
import { RunError } from "../../base/errors.ts";
import type { Reporter } from "../../base/reporter.ts";
import { formatBytes } from "../../base/units.ts";
import { showAdapter } from "./adapter.ts";
import { Lab } from "./lab.ts";
import { type Counts, measureCounts, showCounts } from "./parts/counts.ts";
import { type Kernels, measureKernels, showKernels } from "./parts/kernels.ts";
import { measurePeers, type Peers, showPeers } from "./parts/peers.ts";
import { projectAll, type Projection, showProjection } from "./parts/projection.ts";
import { measureLarge, measureScale, showTrials, type Trials } from "./parts/scale.ts";
import { measureSolver, showSolver, type Solver } from "./parts/solver.ts";
import { measureThreads, showThreads, type Threads } from "./parts/threads.ts";
import { findPython } from "./python.ts";
import { measureServed } from "./served/measure.ts";
import { type Served, showServed } from "./served/show.ts";
import { type Part, PARTS, resolveSettings } from "./settings.ts";
import manifest from "../../deno.json" with { type: "json" };

interface Results {
  peers: Peers;
  kernels: Kernels;
  scale: Trials;
  large: Trials;
  threads: Threads;
  solver: Solver;
  projection: Projection;
  counts: Counts;
  served: Served;
}

/** The parts that were measured, and on what. `--json` prints exactly this. */
export interface Benchmark extends Partial<Results> {
  readonly machine: {
    readonly cpu: string;
    readonly cores: number;
    readonly memoryBytes: number;
    readonly system: string;
    /** The load average at the start. Times from a busy machine say little. */
    readonly load: number;
  };
  readonly versions: Record<string, string>;
  /** Why a part has no result. */
  readonly failures: Partial<Record<Part, string>>;
}

/** Runs the chosen parts in order. A part that fails is recorded, so that the others' results are not lost. */
export async function runBenchmark(flags: Record<string, unknown>, reporter: Reporter): Promise<Benchmark> {
  const settings = resolveSettings(flags);
  await using lab = new Lab(reporter);
  const python = await findPython(lab, settings);
  const benchmark: Benchmark = {
    machine: {
      cpu: cpus()[0]?.model ?? "an unknown CPU",
      cores: navigator.hardwareConcurrency,
      memoryBytes: totalmem(),
      system: Deno.build.target,
      load: loadavg()[0],
    },
    versions: {
      thinquant: manifest.version,
      deno: Deno.version.deno,
      onnxruntime: manifest.imports["onnxruntime-node"].split("@").at(-1)!,
      ...python?.versions,
    },
    failures: {},
  };
  const kernels = async (): Promise<Kernels> =>
    benchmark.kernels ??= await measureKernels(lab, settings.device, python);
  const measure: { [Name in Part]: () => Promise<Results[Name]> } = {
    peers: () => measurePeers(lab, settings, python!),
    kernels,
    scale: () => measureScale(lab),
    large: () => measureLarge(lab),
    threads: () => measureThreads(lab),
    solver: () => measureSolver(lab, settings.iterations),
    projection: async () => projectAll(await kernels()),
    counts: () => measureCounts(lab, settings.cases),
    served: () => measureServed(lab, settings, python),
  };
  for (const part of PARTS.filter((part) => settings.parts.includes(part))) {
    try {
      Object.assign(benchmark, { [part]: await measure[part]() });
    } catch (error) {
      if (!(error instanceof RunError)) throw error;
      benchmark.failures[part] = error.message;
    }
  }
  return benchmark;
}

/** The benchmark for people to read. */
export function showBenchmark(benchmark: Benchmark): string {
  const { machine, versions, failures, peers, kernels, scale, large, threads, solver, projection, counts } = benchmark;
  return [
    `${machine.cpu}, ${machine.cores} cores, ${formatBytes(machine.memoryBytes)}, ${machine.system}, ` +
    `load ${machine.load.toFixed(1)} at the start\n${
      Object.entries(versions).map((pair) => pair.join(" ")).join(", ")
    }`,
    peers && showPeers(peers),
    kernels?.adapter && showAdapter(kernels.adapter),
    kernels && showKernels(kernels),
    scale && showTrials(scale),
    large && showTrials(large),
    threads && showThreads(threads),
    solver && showSolver(solver),
    projection && showProjection(projection),
    counts && showCounts(counts),
    benchmark.served && showServed(benchmark.served),
    Object.entries(failures).map(([part, message]) => `The part "${part}" failed. ${message}`),
  ].flat().filter(Boolean).join("\n\n");
}
