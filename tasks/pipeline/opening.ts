/** What a run checks and says about its machine before it works. */
import { formatBytes } from "../../base/units.ts";
import type { Step } from "../../workflow/graph.ts";
import { thisSystem } from "../../workflow/machine.ts";
import { bytesOf } from "../../workflow/sizes.ts";
import { checkGpu } from "../../workflow/slurm/gpus.ts";
import { expectedSteps } from "./duration.ts";
import type { Prepared } from "./prepare.ts";

/** One line with the run's device, threads and budgets. */
export function describeMachine({ machine, budget, options, backend }: Prepared["run"]): string {
  if (machine.submits) return "Each job names its device, threads and memory in its log.";
  const { processor: { name, noGpu, threads }, memoryFrom } = machine;
  const guess = memoryFrom === "guess" ? " (a guess: give --memory, or Deno --allow-sys=systemMemoryInfo)" : "";
  const onDevice = bytesOf(options.deviceMemory) ? formatBytes(budget.deviceMemory) : "what fits";
  return `Computing on ${name}${noGpu ? ` (${noGpu})` : ""} with ${threads} thread${threads === 1 ? "" : "s"}, ` +
    `${formatBytes(budget.memory)} of memory${guess}${
      backend.capabilities.separateMemory ? `, and ${onDevice} on the device` : ""
    }.`;
}

/**
 * Refuses to work without the GPU that a Slurm job asked for, and has the reporter say how long the steps that are `due`
 * will take once it knows their pace. `gpus` is the job's `--gpus`, by default as Slurm tells it.
 */
export function beginWork(prepared: Prepared, due: readonly Step[], gpus?: string | number): void {
  const { reporter, machine: { processor, threads } } = prepared.run;
  checkGpu(processor, reporter, thisSystem().variable, gpus);
  if (processor.threads !== threads) {
    reporter.warn(`This run gets ${processor.threads} threads, not ${threads}: it shares them with one that is open.`);
  }
  reporter.expect(expectedSteps(prepared, due));
}
