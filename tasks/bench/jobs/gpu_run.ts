/** Times the real stages from `capture` to `gptq` on a WebGPU adapter. */
import { openDevice } from "../../../kernels/device.ts";
import { resourceLimitsOf } from "../../../workflow/machine.ts";
import { budgetOn } from "../../pipeline/budget.ts";
import { secondsSince } from "../timing.ts";
import { type BudgetRule, type CountedOptions, quantizeOn } from "./counts.ts";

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
  const budget: BudgetRule = (run) => budgetOn(limits, processor, run);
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
