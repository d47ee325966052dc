/** Times the real stages from `capture` to `gptq` on a WebGPU adapter. */
import { openDevice } from "../../../kernels/device.ts";
import { budgetOf } from "../../../workflow/budget.ts";
import { resourceLimitsOf } from "../../../workflow/machine.ts";
import { secondsSince } from "../timing.ts";
import { type CountedOptions, quantizeOn } from "./counts.ts";

/** A run to time, and a small one that goes before it, so that the time does not include compiling the shaders. */
export interface GpuRunRequest {
  readonly warmUp: CountedOptions;
  readonly options: CountedOptions;
}

/** Gives the seconds of each stage. */
export async function timeGpuRun({ warmUp, options }: GpuRunRequest): Promise<{ stages: Record<string, number> }> {
  const limits = resourceLimitsOf({});
  await using device = await openDevice("webgpu", limits);
  const { backend, processor } = device;
  // A GPU that shares the host's memory gets half of it.
  const half = limits.memory / 2;
  const budget = budgetOf(processor.sharesMemory ? { memory: half, deviceMemory: half } : limits, backend.capabilities);
  await quantizeOn(backend, budget, warmUp);

  const stages: Record<string, number> = {};
  let running: { stage: string; startTime: number } | undefined;
  const endStep = (): void => {
    if (running) stages[running.stage] = (stages[running.stage] ?? 0) + secondsSince(running.startTime);
  };
  await quantizeOn(backend, budget, options, (stage) => {
    endStep();
    running = { stage, startTime: performance.now() };
  });
  endStep();
  return { stages };
}
