import { cpus, loadavg, totalmem } from "node:os";
import { RunError } from "../../base/errors.ts";
import type { Reporter } from "../../base/reporter.ts";
import { formatBytes } from "../../base/units.ts";
import { showAdapter } from "./adapter.ts";
import { Runner } from "./runner.ts";
import { type Counts, measureCounts, showCounts } from "./parts/counts.ts";
import { type Feedback, measureFeedback, showFeedback } from "./parts/feedback.ts";
import { type GpuReport, measureGpu, showGpu } from "./parts/gpu.ts";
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

/** The result of each part. */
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
  feedback: Feedback;
  gpu: GpuReport;
}

/** The results of the parts that ran, with a description of the machine. `--json` prints exactly this. */
export interface Benchmark extends Partial<Results> {
  readonly machine: {
    readonly cpu: string;
    readonly cores: number;
    readonly memoryBytes: number;
    readonly system: string;
    /** The load average at the start. Times that were measured on a busy machine are unreliable. */
    readonly load: number;
  };
  readonly versions: Record<string, string>;
  /** The error message of each part that failed. */
  readonly failures: Partial<Record<Part, string>>;
}

/** Runs the chosen parts in order. A part that fails is recorded, and the other parts still run. */
export async function runBenchmark(flags: Record<string, unknown>, reporter: Reporter): Promise<Benchmark> {
  const settings = resolveSettings(flags);
  await using runner = new Runner(reporter);
  const python = await findPython(runner, settings);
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
  // The projection needs the kernels' rates too, so they are measured by whichever part comes first.
  const kernels = async (): Promise<Kernels> => {
    benchmark.kernels ??= await measureKernels(runner, settings.device, python);
    return benchmark.kernels;
  };
  const measure: { [Name in Part]: () => Promise<Results[Name]> } = {
    peers: () => measurePeers(runner, settings, python!),
    kernels,
    scale: () => measureScale(runner),
    large: () => measureLarge(runner),
    threads: () => measureThreads(runner),
    solver: () => measureSolver(runner, settings.iterations),
    projection: async () => projectAll(await kernels()),
    counts: () => measureCounts(runner, settings.cases),
    served: () => measureServed(runner, settings, python),
    feedback: () => measureFeedback(runner, settings),
    gpu: () => measureGpu(runner, { machine: benchmark.machine, versions: benchmark.versions }, settings.keep),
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

/** Formats the whole benchmark for the terminal. */
export function showBenchmark(benchmark: Benchmark): string {
  const { machine, versions, failures } = benchmark;
  const hardware = `${machine.cpu}, ${machine.cores} cores, ${formatBytes(machine.memoryBytes)}, ${machine.system}`;
  const software = Object.entries(versions).map(([name, version]) => `${name} ${version}`).join(", ");
  const paragraphs = [`${hardware}, load ${machine.load.toFixed(1)} at the start\n${software}`];
  if (benchmark.peers) paragraphs.push(...showPeers(benchmark.peers));
  if (benchmark.kernels?.adapter) paragraphs.push(...showAdapter(benchmark.kernels.adapter));
  if (benchmark.kernels) paragraphs.push(...showKernels(benchmark.kernels));
  if (benchmark.scale) paragraphs.push(...showTrials(benchmark.scale));
  if (benchmark.large) paragraphs.push(...showTrials(benchmark.large));
  if (benchmark.threads) paragraphs.push(...showThreads(benchmark.threads));
  if (benchmark.solver) paragraphs.push(...showSolver(benchmark.solver));
  if (benchmark.projection) paragraphs.push(...showProjection(benchmark.projection));
  if (benchmark.counts) paragraphs.push(...showCounts(benchmark.counts));
  if (benchmark.served) paragraphs.push(...showServed(benchmark.served));
  if (benchmark.feedback) paragraphs.push(...showFeedback(benchmark.feedback));
  if (benchmark.gpu) paragraphs.push(...showGpu(benchmark.gpu));
  for (const [part, message] of Object.entries(failures)) paragraphs.push(`The part "${part}" failed. ${message}`);
  return paragraphs.join("\n\n");
}
