/** Holds a run to its budgets: before the work, and when a GPU turns out to be smaller. */

import { firstFailure, InputError } from "../../base/errors.ts";
import { formatBytes } from "../../base/units.ts";
import { DeviceFull } from "../../kernels/backend.ts";
import { Lanes } from "../../kernels/lanes.ts";
import { type Footprint, footprintOf, roomFor } from "../../stages/footprint.ts";
import type { Run } from "../../stages/run.ts";
import type { Step } from "../../workflow/graph.ts";
import { flagOf } from "../options/schema.ts";
import { bytesOf } from "../../workflow/sizes.ts";
import type { Prepared } from "./prepare.ts";
/** After a failed allocation, the budget is this share of what the device held. */
const AFTER_FAILURE = 0.9;
const MEBIBYTE = 2 ** 20;

/** Refuses a budget that the user gave and that cannot hold a block. Of one that the system set, it only warns. */
export function checkBudgets({ run }: Prepared, stages: readonly string[]): void {
  const { backend, budget, machine, model: { decoder }, options, recipe, reporter } = run;
  const needed = (place: keyof Footprint, memory: number): number => {
    const device = { capabilities: backend.capabilities, lanes: backend.lanes && new Lanes(machine.threads, memory) };
    return Math.max(...stages.map((stage) => footprintOf(stage, decoder, recipe, device)[place]));
  };
  for (const place of ["memory", "deviceMemory"] as const) {
    let least = budget[place];
    // A larger budget opens more lanes, which need some of it.
    while (needed(place, least) > least) least = Math.ceil(needed(place, least) / MEBIBYTE) * MEBIBYTE;
    if (least === budget[place]) continue;
    const [flag, lacking] = [flagOf(place), `cannot hold one block of this model, which needs ${formatBytes(least)}`];
    if (bytesOf(options[place])) {
      throw new InputError(`${flag} ${options[place]} ${lacking}. Give ${flag} ${least / MEBIBYTE}M or more.`);
    }
    if (place === "memory" && machine.memoryFrom !== "guess") {
      reporter.warn(`The ${formatBytes(budget.memory)} of memory that this run may use ${lacking}.`);
    }
  }
}

/** If a step filled the GPU, and can do with less of it, lowers the budget and empties the device. */
export async function mendFullDevice(run: Run, { stage }: Step, thrown: unknown): Promise<boolean> {
  const [{ backend, budget, reporter }, error] = [run, firstFailure(thrown)];
  if (!(error instanceof DeviceFull) || roomFor(stage, run).device === 0) return false;
  budget.deviceMemory = AFTER_FAILURE * Math.min(budget.deviceMemory, error.heldBytes);
  reporter.info(`The GPU is full, so ${stage} goes on with ${formatBytes(budget.deviceMemory)} of its memory.`);
  await backend.reopen!();
  return true;
}
