/** `export --dry-run`, which adds the export's own time and size to a run's estimate. */
import { sumOf } from "../../base/array.ts";
import { type Reporter, silent } from "../../base/reporter.ts";
import { bitsPerWeightOf } from "../../models/bits_per_weight.ts";
import { planAndEstimate, type PlannedEstimate, type RunEstimate } from "../pipeline/dry_run.ts";
import { secondsToExport } from "../pipeline/duration.ts";
import { rethrowWithFixes } from "./fixes.ts";
import { type LadderOptions, requestsOf } from "./request.ts";
import { WRITERS } from "./writers.ts";

/** What an export would take. For a ladder, `options` and `bitsPerWeight` are those of its last rung. */
export interface ExportEstimate extends RunEstimate {
  /** What each rung adds to those before it. It is present only for a ladder. */
  readonly ladder?: readonly RunEstimate[];
}

/**
 * Like `estimateRun`, for `exportModel`. It writes nothing. It cannot tell whether the format will refuse the run, since
 * that also depends on the tokenizer and the weights.
 */
export async function estimateExport(
  given: Partial<LadderOptions>,
  { reporter = silent }: { readonly reporter?: Reporter } = {},
): Promise<ExportEstimate> {
  const earlier: PlannedEstimate[] = [];
  const rungs: RunEstimate[] = [];
  let keptBytes = 0;
  let peakDiskBytes = 0;
  for (const { options, format, command } of await requestsOf(given)) {
    const output = WRITERS[format];
    const scored = output.isUnquantized ? { ...options, bits: "w16" } : options;
    const planned = await planAndEstimate(scored, reporter, earlier).catch((error) => rethrowWithFixes(error, command));
    const { estimate, plan, rates } = planned;
    const outputBytes = output.estimateBytes(plan);
    earlier.push(planned);
    rungs.push({
      ...estimate,
      seconds: estimate.seconds + secondsToExport(plan.run.model.decoder, rates),
      diskBytes: estimate.diskBytes + outputBytes,
      outputBytes,
      bitsPerWeight: format === "rotations" ? undefined : bitsPerWeightOf(plan.run.model, outputBytes),
    });
    peakDiskBytes = Math.max(peakDiskBytes, keptBytes + estimate.diskBytes + outputBytes);
    keptBytes += planned.storedBytes + outputBytes;
  }
  if (rungs.length === 1) return rungs[0];

  const byStage = Map.groupBy(rungs.flatMap(({ stages }) => stages), ({ name }) => name);
  return {
    ...rungs.at(-1)!,
    seconds: sumOf(rungs, ({ seconds }) => seconds),
    memoryBytes: Math.max(...rungs.map(({ memoryBytes }) => memoryBytes)),
    diskBytes: peakDiskBytes,
    outputBytes: sumOf(rungs, ({ outputBytes }) => outputBytes),
    stages: Array.from(byStage, ([name, stages]) => ({ name, seconds: sumOf(stages, ({ seconds }) => seconds) })),
    ladder: rungs,
  };
}
