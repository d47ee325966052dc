import { formatBytes } from "../../base/units.ts";
import type { Options } from "../options/schema.ts";
import { terminalReporter } from "../../workflow/progress.ts";
import type { Job, JobStatus } from "../../workflow/slurm/queue.ts";
import { withRunFlags } from "../cli/flags.ts";
import { table } from "../cli/table.ts";
import type { Verb } from "../cli/verb.ts";
import { type Status, status } from "./status.ts";

export default {
  description: "Shows what the pipeline would reuse with these flags, why the rest would run, and its Slurm jobs.",
  flags: withRunFlags,
  work: (options) => status(options, { reporter: terminalReporter() }),
  show({ stages, store }): string {
    const rows = stages.map((stage) => [stage.part ? `${stage.name} ${stage.part}` : stage.name, describeState(stage)]);
    return `${table(rows, 2)}\n\n${store.path} holds ${store.artifacts} results in ${formatBytes(store.bytes)}.`;
  },
} satisfies Verb<Partial<Options>, Status>;

function describeState({ cached, reason, bytes = 0, job }: Status["stages"][number]): string {
  if (cached) return `cached, ${formatBytes(bytes)}`;
  return job ? describeJob(job) : `would run: ${reason}`;
}

function describeJob({ id, state, reason, log }: Job & JobStatus): string {
  const job = `job ${id} ${state.toLowerCase()}`;
  const hasStarted = state !== "PENDING" && reason !== "DependencyNeverSatisfied";
  if (hasStarted) return `${job}, log ${log}`;
  return reason === "None" ? job : `${job} (${reason})`;
}
