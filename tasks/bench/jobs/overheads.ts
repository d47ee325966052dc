/** Measures the host time that Deno and the GPU driver add, which the counting back end's mock device leaves out. */
import { range } from "../../../base/array.ts";
import type { Operand } from "../../../kernels/graph.ts";
import { findAdapter } from "../../../kernels/webgpu/adapter.ts";
import { createWebGpuBackend, type WebGpuBackend } from "../../../kernels/webgpu/backend.ts";
import { CountingBackend, type Tally } from "../../../kernels/webgpu/counting.ts";
import { ELEMENT_COST } from "../../../kernels/webgpu/queue.ts";
import { secondsSince } from "../timing.ts";

/** The counted quantities that cost host time on a real device. */
export type Overhead = Exclude<keyof Tally, "multiplyAdds" | "deviceBytes" | "buffersCreated">;

/** The seconds that one unit of each quantity costs, and the adapter on which they were measured. */
export interface Overheads {
  readonly adapter: string;
  readonly seconds: Record<Overhead, number>;
}

/** A call that incurs one kind of overhead. */
interface Workload {
  /** How often the call is repeated in one round. */
  readonly repeats: number;
  readonly run: (backend: WebGpuBackend) => Promise<void> | void;
  /** The size of a submission, if this workload needs another than the usual one. */
  readonly submissionWork?: number;
}

/** The length of an f32 array (64 MiB) whose transfer takes much longer than the fixed cost of a call. */
const LARGE_LENGTH = 2 ** 24;

/**
 * Times calls that do almost no arithmetic on this machine's adapter, and subtracts their time on the mock device.
 * The result has no `overheads` if there is no adapter.
 */
export async function timeOverheads(
  { submissionWork, rounds = 5 }: { submissionWork: number; rounds?: number },
): Promise<{ overheads?: Overheads }> {
  const adapter = await findAdapter();
  if (!adapter) return {};
  const seconds = {} as Overheads["seconds"];
  for (const [name, workload] of Object.entries(workloads()) as [Overhead, Workload][]) {
    const settings = { submissionWork: workload.submissionWork ?? submissionWork };
    await using real = (await createWebGpuBackend(settings))!;
    await using mock = new CountingBackend(settings);
    let extraSeconds = await bestTime(real, workload, rounds) - await bestTime(mock, workload, rounds);
    const countPerRound = (kind: Overhead): number => mock.tally[kind] / rounds;
    for (const [kind, unitSeconds] of Object.entries(seconds)) {
      extraSeconds -= unitSeconds * countPerRound(kind as Overhead);
    }
    seconds[name] = Math.max(0, extraSeconds) / countPerRound(name);
  }
  return { overheads: { adapter: adapter.info.description, seconds } };
}

/**
 * Returns a workload for each kind of overhead. The order matters: a workload also incurs some of the kinds that are
 * listed before it, whose costs are known by then and are subtracted.
 */
function workloads(): Record<Overhead, Workload> {
  const upload = (data: Float32Array): Workload["run"] => (backend) => {
    using _tensor = backend.upload({ data, shape: [data.length] });
  };
  const download = (length: number): Workload["run"] => async (backend) => {
    using tensor = backend.zeros([length]);
    await backend.download(tensor);
  };
  const hundredAdditions: Workload["run"] = async (backend) => {
    using x = backend.zeros([1]);
    // Every partial sum is a result, because the additions would otherwise be fused into a few dispatches.
    using _sums = await backend.run((graph) => {
      const sums: Record<string, Operand> = {};
      let sum: Operand = x;
      for (const i of range(100)) sum = sums[i] = graph.add(sum, x);
      return sums;
    });
  };
  return {
    dispatches: { repeats: 10, run: hundredAdditions },
    // Submissions this small hold only one dispatch each.
    submissions: { repeats: 5, run: hundredAdditions, submissionWork: ELEMENT_COST },
    uploads: { repeats: 200, run: upload(Float32Array.of(1)) },
    readBacks: { repeats: 10, run: download(1) },
    uploadedBytes: { repeats: 2, run: upload(new Float32Array(LARGE_LENGTH).fill(1)) },
    downloadedBytes: { repeats: 2, run: download(LARGE_LENGTH) },
  };
}

/** Returns the seconds of the fastest round. Waiting for the GPU to finish afterwards is not counted. */
async function bestTime(backend: WebGpuBackend, { repeats, run }: Workload, rounds: number): Promise<number> {
  let best = Infinity;
  for (let round = 0; round < rounds; round++) {
    const startTime = performance.now();
    for (let i = 0; i < repeats; i++) await run(backend);
    best = Math.min(best, secondsSince(startTime));
    await backend.synchronize();
  }
  return best;
}
