import { formatBytes } from "../../base/units.ts";
import { terminalReporter } from "../../workflow/progress.ts";
import { dryRunOption, withRunFlags } from "../cli/flags.ts";
import { table } from "../cli/table.ts";
import type { Verb } from "../cli/verb.ts";
import { type RunEstimate, showEstimate } from "../pipeline/dry_run.ts";
import { summarize } from "../pipeline/summary.ts";
import { estimateExport } from "./dry_run.ts";
import { exportModel, type ExportOptions, type ExportResult } from "./export.ts";
import { EXPORT_FORMATS } from "./writers.ts";

export default {
  description: "Runs the pipeline and writes the model that it scored, in a format that other programs load.",
  flags: (program) =>
    withRunFlags(
      program.optionsGroup("Export:")
        .option("--format <value>", `what to write: ${EXPORT_FORMATS.join(" | ")} (default: that of --grid)`)
        .option("--out <folder>", "a new or empty folder, or an earlier export to replace; only --dry-run needs none"),
    ).addOption(dryRunOption()),
  work({ dryRun, ...options }): Promise<ExportResult | RunEstimate> {
    const control = { reporter: terminalReporter() };
    return dryRun ? estimateExport(options, control) : exportModel(options, control);
  },
  show(result): string {
    if ("outputBytes" in result) return showEstimate(result);
    const { format, path, consumers, notes, files } = result.export;
    return [
      summarize(result),
      table(Object.entries(files).map(([name, { bytes }]) => [name, formatBytes(bytes)])),
      [`Wrote ${path} as ${format}, for ${consumers.join("; ")}.`, ...notes].join("\n"),
    ].join("\n\n");
  },
} satisfies Verb<ExportOptions & { dryRun?: boolean }, ExportResult | RunEstimate>;
