/** How a run's time divides between the back end, which can use every core, and the one thread that drives it. */
import { silent } from "../../../base/reporter.ts";
import type { Options } from "../../options/schema.ts";
import { execute } from "../../pipeline/pipeline.ts";
import { prepare } from "../../pipeline/prepare.ts";
import { secondsSince } from "../timing.ts";

/** Seconds in the kernels that split their work among threads, and in all else. */
export type Split = Record<"parallel" | "serial", number>;

const PARALLEL = ["run", "gemm", "addInt8Product", "probe", "fitScales", "fitLevels", "roundColumns"] as const;

/** Times a run from capture to gptq on one thread, where no two calls overlap. */
export async function splitTime(options: Partial<Options>): Promise<Split> {
  await using prepared = await prepare({ ...options, device: "cpu", threads: 1 }, "gptq", silent);
  const { backend } = prepared.run;
  let parallel = 0;
  for (const name of PARALLEL) {
    const kernel = backend[name]!;
    const timed = async (...args: unknown[]): Promise<unknown> => {
      const started = performance.now();
      const result = await Reflect.apply(kernel, backend, args);
      parallel += secondsSince(started);
      return result;
    };
    Object.assign(backend, { [name]: timed });
  }
  const started = performance.now();
  await execute(prepared);
  return { parallel, serial: secondsSince(started) - parallel };
}
