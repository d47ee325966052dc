/** Holds a run to its memory budgets: before the work, and when a GPU turns out to be smaller than its budget. */
import { firstFailure, InputError } from "../../base/errors.ts";
import { formatBytes } from "../../base/units.ts";
import { DeviceFull } from "../../kernels/backend.ts";
import { Lanes } from "../../kernels/lanes.ts";
import { type Footprint, footprintOf, roomFor } from "../../stages/footprint.ts";
import type { Run } from "../../stages/run.ts";
import type { Step } from "../../workflow/graph.ts";
import { flagOf } from "../options/schema.ts";
import { bytesOf } from "../../workflow/sizes.ts";
import { leastOnGpu, MEBIBYTE } from "./budget.ts";
import type { Prepared } from "./prepare.ts";

/** After a failed allocation, the GPU's budget becomes this share of what it held then. */
const SHARE_AFTER_FAILURE = 0.9;

/** Refuses a budget that the user gave if it cannot hold one block. If the system set the budget, it only warns. */
export function checkBudgets({ run }: Prepared, stages: readonly string[]): void {
  const { budget, machine, options, reporter } = run;
  for (const place of ["memory", "deviceMemory"] as const) {
    const isForBoth = place === "memory" && machine.processor.sharesMemory;
    const available = isForBoth ? machine.memory : budget[place];
    const sufficient = isForBoth
      ? leastOnGpu(run, "memory") + leastOnGpu(run, "deviceMemory")
      : sufficientBudget(run, stages, place);
    if (sufficient <= available) continue;
    const fault = `cannot hold one block of this model, which needs ${formatBytes(sufficient)}`;
    if (bytesOf(options[place])) {
      const flag = flagOf(place);
      throw new InputError(`${flag} ${options[place]} ${fault}. Give ${flag} ${sufficient / MEBIBYTE}M or more.`);
    }
    if (place === "memory" && machine.memoryFrom !== "guess") {
      reporter.warn(`The ${formatBytes(available)} of memory that this run may use ${fault}.`);
    }
  }
}

/** The run's budget for `place` if that is enough for every stage, and otherwise the smallest budget that is. */
function sufficientBudget(run: Prepared["run"], stages: readonly string[], place: keyof Footprint): number {
  const { backend, machine, model, recipe } = run;
  const neededUnder = (budget: number): number => {
    const device = { capabilities: backend.capabilities, lanes: backend.lanes && new Lanes(machine.threads, budget) };
    return Math.max(...stages.map((stage) => footprintOf(stage, model.decoder, recipe, device)[place]));
  };
  let budget = run.budget[place];
  // Under a larger budget more windows are computed at once, which again needs more memory.
  while (neededUnder(budget) > budget) budget = Math.ceil(neededUnder(budget) / MEBIBYTE) * MEBIBYTE;
  return budget;
}

/**
 * If a step failed because the GPU was full, and can do with less of it, lowers the budget and empties the GPU. Returns
 * whether the step should be tried again.
 */
export async function mendFullDevice(run: Run, { stage }: Step, thrown: unknown): Promise<boolean> {
  const { backend, budget, reporter } = run;
  const error = firstFailure(thrown);
  if (!(error instanceof DeviceFull) || roomFor(stage, run).device === 0) return false;
  budget.deviceMemory = SHARE_AFTER_FAILURE * Math.min(budget.deviceMemory, error.heldBytes);
  reporter.info(`The GPU is full, so ${stage} goes on with ${formatBytes(budget.deviceMemory)} of its memory.`);
  await backend.reopen!();
  return true;
}
