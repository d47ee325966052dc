import { formatBytes } from "../../base/units.ts";
import { terminalReporter } from "../../workflow/progress.ts";
import { withRunFlags } from "../cli/flags.ts";
import { table } from "../cli/table.ts";
import type { Verb } from "../cli/verb.ts";
import { summarize } from "../pipeline/summary.ts";
import { exportModel, type ExportOptions, type ExportResult } from "./export.ts";
import { EXPORT_FORMATS } from "./writers.ts";

export default {
  description: "Runs the pipeline and writes the model that it scored, in a format that other programs load.",
  flags: (program) =>
    withRunFlags(
      program.optionsGroup("Export:")
        .option("--format <value>", `what to write: ${EXPORT_FORMATS.join(" | ")} (default: that of --grid)`)
        .requiredOption("--out <folder>", "a new or empty folder, or an earlier export to replace"),
    ),
  work: (options) => exportModel(options, { reporter: terminalReporter() }),
  show(result): string {
    const { format, path, consumers, notes, files } = result.export;
    return [
      summarize(result),
      table(Object.entries(files).map(([name, { bytes }]) => [name, formatBytes(bytes)])),
      [`Wrote ${path} as ${format}, for ${consumers.join("; ")}.`, ...notes].join("\n"),
    ].join("\n\n");
  },
} satisfies Verb<ExportOptions, ExportResult>;
