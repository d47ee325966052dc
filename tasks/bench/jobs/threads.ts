/** Measures how a run's time divides between the kernels, which can use every core, and the main thread. */
import { silent } from "../../../base/reporter.ts";
import type { Options } from "../../options/schema.ts";
import { execute } from "../../pipeline/pipeline.ts";
import { prepare } from "../../pipeline/prepare.ts";
import { secondsSince } from "../timing.ts";

/** The seconds spent in the kernels that can run on several threads, and in everything else. */
export type TimeSplit = Record<"parallel" | "serial", number>;

/** The methods of the back end that split their work among threads. */
const PARALLEL_KERNELS = [
  "run",
  "gemm",
  "addInt8Product",
  "addChannelwiseInt8Product",
  "int8Weight",
  "probe",
  "fitScales",
  "fitLevels",
  "roundColumns",
] as const;

/** Times a run from `capture` to `gptq`. It runs on one thread, so that the times of the kernels do not overlap. */
export async function timeParallelShare(options: Partial<Options>): Promise<TimeSplit> {
  await using prepared = await prepare({ ...options, device: "cpu", threads: 1 }, "gptq", silent);
  const { backend } = prepared.run;
  let parallel = 0;
  for (const name of PARALLEL_KERNELS) {
    const kernel = backend[name]!;
    const timedKernel = async (...args: unknown[]): Promise<unknown> => {
      const startTime = performance.now();
      const result = await Reflect.apply(kernel, backend, args);
      parallel += secondsSince(startTime);
      return result;
    };
    Object.assign(backend, { [name]: timedKernel });
  }
  const startTime = performance.now();
  await execute(prepared);
  return { parallel, serial: secondsSince(startTime) - parallel };
}
