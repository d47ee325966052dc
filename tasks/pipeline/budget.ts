/** Divides a machine's memory between the host and a GPU. */
import type { Processor } from "../../kernels/device.ts";
import { type Footprint, footprintOf } from "../../stages/footprint.ts";
import type { Run } from "../../stages/run.ts";
import { type Budget, budgetOf } from "../../workflow/budget.ts";
import type { ResourceLimits } from "../../workflow/machine.ts";
import { STAGES } from "./plan.ts";

/** Budgets that are advised to the user are whole multiples of this. */
export const MEBIBYTE = 2 ** 20;

/** As much of a run as its need for memory depends on. */
type SizedRun = Pick<Run, "backend" | "recipe" | "model">;

/**
 * A run's budget on a machine. Where the GPU shares the host's memory, the two budgets add up to the host's limit. The
 * GPU gets all that the host can spare, and must keep to that, because Metal reports no failed allocation.
 */
export function budgetOn(limits: ResourceLimits, { sharesMemory }: Processor, run: SizedRun): Budget {
  const budget = budgetOf(limits, run.backend.capabilities);
  if (!sharesMemory) return budget;
  const spare = Math.max(0, limits.memory - leastOnGpu(run, "memory"));
  const deviceMemory = Math.min(limits.deviceMemory, spare);
  return { ...budget, memory: limits.memory - deviceMemory, deviceMemory };
}

/** The bytes that a run on a GPU needs in one `place`, at the stage that needs the most, in whole MiB. */
export function leastOnGpu({ backend, model, recipe }: SizedRun, place: keyof Footprint): number {
  const bytes = Math.max(...STAGES.map((stage) => footprintOf(stage, model.decoder, recipe, backend)[place]));
  return Math.ceil(bytes / MEBIBYTE) * MEBIBYTE;
}
