import { formatBytes } from "../../base/units.ts";
import type { Options } from "../options/schema.ts";
import { terminalReporter } from "../../workflow/progress.ts";
import type { Job, Listing } from "../../workflow/slurm/queue.ts";
import { withRunFlags } from "../cli/flags.ts";
import { table } from "../cli/table.ts";
import type { Verb } from "../cli/verb.ts";
import { type Status, status } from "./status.ts";

export default {
  description: "Shows what the pipeline would reuse with these flags, why the rest would run, and its Slurm jobs.",
  flags: withRunFlags,
  work: (options) => status(options, { reporter: terminalReporter() }),
  show({ stages, store }): string {
    const rows = stages.map(({ name, part, cached, reason, bytes = 0, job }) => [
      part ? `${name} ${part}` : name,
      cached ? `cached, ${formatBytes(bytes)}` : job ? describeJob(job) : `would run: ${reason}`,
    ]);
    return `${table(rows, 2)}\n\n${store.path} holds ${store.artifacts} results in ${formatBytes(store.bytes)}.`;
  },
} satisfies Verb<Partial<Options>, Status>;

function describeJob({ id, state, reason, log }: Job & Listing): string {
  const hasStarted = state !== "PENDING" && reason !== "DependencyNeverSatisfied";
  return `job ${id} ${state.toLowerCase()}${hasStarted ? `, log ${log}` : reason === "None" ? "" : ` (${reason})`}`;
}
