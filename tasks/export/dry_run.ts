/** `export --dry-run`, which adds the export's own time and size to a run's estimate. */
import { type Reporter, silent } from "../../base/reporter.ts";
import { resolveOptions } from "../options/resolve.ts";
import { planAndEstimate, type RunEstimate } from "../pipeline/dry_run.ts";
import { secondsToExport } from "../pipeline/duration.ts";
import type { ExportOptions } from "./export.ts";
import { chooseFormat, WRITERS } from "./writers.ts";

/**
 * Like `estimateRun`, for `exportModel`. It writes nothing. It cannot tell whether the format will refuse the run, since
 * that also depends on the tokenizer and the weights.
 */
export async function estimateExport(
  { format, out: _, ...options }: Partial<ExportOptions>,
  { reporter = silent }: { readonly reporter?: Reporter } = {},
): Promise<RunEstimate> {
  const output = WRITERS[chooseFormat(format, (await resolveOptions(options)).grid)];
  const scored = output.isUnquantized ? { ...options, bits: "w16" } : options;
  const { estimate, plan, rates } = await planAndEstimate(scored, reporter);
  const outputBytes = output.estimateBytes(plan);
  return {
    ...estimate,
    seconds: estimate.seconds + secondsToExport(plan.run.model.decoder, rates),
    diskBytes: estimate.diskBytes + outputBytes,
    outputBytes,
  };
}
