/** What a run checks and says about its machine before it works. */
import { sumOf } from "../../base/array.ts";
import { formatBytes } from "../../base/units.ts";
import type { Step } from "../../workflow/graph.ts";
import { thisSystem } from "../../workflow/machine.ts";
import type { ExpectedStep } from "../../workflow/pace.ts";
import { bytesOf } from "../../workflow/sizes.ts";
import { checkGpu } from "../../workflow/slurm/gpus.ts";
import { expectedSteps } from "./duration.ts";
import type { Prepared } from "./prepare.ts";
import { measureRates, typicalRates } from "./rates.ts";

/** Only a run that is expected to take longer than this spends time on measuring the machine's rates. */
const MIN_SECONDS_TO_MEASURE = 180;

/** One line with the run's device, threads and budgets. */
export function describeMachine({ machine, budget, options, backend }: Prepared["run"]): string {
  if (machine.submits) return "Each job names its device, threads and memory in its log.";
  const { name, noGpu, threads, sharesMemory } = machine.processor;
  const device = noGpu ? `${name} (${noGpu})` : name;
  let line = `Computing on ${device} with ${threads} thread${threads === 1 ? "" : "s"}, `;
  line += `${formatBytes(budget.memory)} of memory`;
  if (machine.memoryFrom === "guess") line += " (a guess: give --memory, or Deno --allow-sys=systemMemoryInfo)";
  if (backend.capabilities.separateMemory) {
    const isLimited = sharesMemory || bytesOf(options.deviceMemory);
    const deviceBudget = isLimited ? formatBytes(budget.deviceMemory) : "what fits";
    line += `, and ${deviceBudget} on the device`;
  }
  return `${line}.`;
}

/**
 * Refuses to work without the GPU that a Slurm job asked for, and tells the reporter which steps will run, so that it
 * can estimate their time. `gpus` is the job's `--gpus`, which by default is read from Slurm's variables.
 */
export async function beginWork(
  prepared: Prepared,
  stepsToRun: readonly Step[],
  gpus?: string | number,
): Promise<void> {
  const { reporter, machine } = prepared.run;
  const { processor, threads } = machine;
  checkGpu(processor, reporter, thisSystem().variable, gpus);
  for (const warning of prepared.run.backend.warnings ?? []) reporter.warn(warning);
  if (processor.threads !== threads) {
    reporter.warn(`This run gets ${processor.threads} threads, not ${threads}: it shares them with one that is open.`);
  }
  reporter.expect(await expectedOnThisMachine(prepared, stepsToRun));
}

/** The times of the steps. A GPU is not timed first, because it would have to tune kernels that the run may not use. */
async function expectedOnThisMachine(prepared: Prepared, steps: readonly Step[]): Promise<ExpectedStep[]> {
  const { backend, machine } = prepared.run;
  const typical = expectedSteps(prepared, steps, typicalRates(machine.processor.threads));
  const isLong = sumOf(typical, ({ seconds }) => seconds) > MIN_SECONDS_TO_MEASURE;
  if (!isLong || backend.capabilities.separateMemory) return typical;
  return expectedSteps(prepared, steps, await measureRates(backend));
}
