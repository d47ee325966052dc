import { Option } from "commander";
import { formatFileSize } from "../../base/units.ts";
import { terminalReporter } from "../../workflow/progress.ts";
import { dryRunOption, withRunFlags } from "../cli/flags.ts";
import { advanced } from "../cli/help.ts";
import { table } from "../cli/table.ts";
import type { Verb } from "../cli/verb.ts";
import { showEstimate } from "../pipeline/dry_run.ts";
import { remarksOnSource, summarize } from "../pipeline/summary.ts";
import { estimateExport, type ExportEstimate } from "./dry_run.ts";
import { exportModel, type ExportOptions, type ExportResult } from "./export.ts";
import { listOf } from "./markdown.ts";
import { notesOn } from "./model_card.ts";
import type { RungResult } from "./rung.ts";
import { formatKl } from "./score_tables.ts";
import { EXPORT_FORMATS } from "./writers.ts";

export default {
  description: "Runs the pipeline and writes the model that it scored, in a format that other programs load. " +
    "A list such as --preset q8_0,q4_k_m writes several sizes into one folder.",
  flags: (program) =>
    withRunFlags(
      program.optionsGroup("Export:")
        .option("--format <value>", `what to write: ${EXPORT_FORMATS.join(" | ")} (default: that of --grid)`)
        .option("--out <folder>", "a new or empty folder, or an earlier export to add to; only --dry-run needs none")
        .option("--repo <owner/name>", "the hub repository that you will upload to, for the card and the GGUF metadata")
        .addOption(
          advanced(new Option("--split-size <size>", "split a GGUF file into parts of at most this size, like 45GB")),
        ),
    ).addOption(dryRunOption()),
  work({ dryRun, ...options }): Promise<ExportResult | ExportEstimate> {
    const control = { reporter: terminalReporter() };
    return dryRun ? estimateExport(options, control) : exportModel(options, control);
  },
  show(result): string {
    return "outputBytes" in result ? showEstimate(result, result.ladder) : showExport(result);
  },
} satisfies Verb<ExportOptions & { dryRun?: boolean }, ExportResult | ExportEstimate>;

function showExport(result: ExportResult): string {
  const { path, files } = result.export;
  const written = (result.ladder ?? [result]).map((rung) => rung.export);
  const formats = new Set(written.map(({ format }) => format));
  const consumers = new Set(written.flatMap(({ consumers }) => consumers));
  const wrote = `Wrote ${path} as ${listOf([...formats])}, for ${[...consumers].join("; ")}.`;
  return [
    result.ladder ? ladderTable(result.ladder) : summarize(result),
    table(Object.entries(files).map(([name, { bytes }]) => [name, formatFileSize(bytes)])),
    [wrote, ...notesOn(written)].join("\n"),
  ].join("\n\n");
}

/** Has a row for each rung and each text that it was scored on. */
function ladderTable(rungs: readonly RungResult[]): string {
  const rows = rungs.flatMap(({ export: { name, bytes, bitsPerWeight }, perplexity }) =>
    Object.entries(perplexity).map(([text, score]) => [
      name,
      text,
      bytes === undefined ? "" : formatFileSize(bytes),
      bitsPerWeight?.toFixed(2) ?? "",
      formatKl(score.kl),
      `${(100 * score.top1).toFixed(1)}%`,
      score.quantized.toFixed(2),
      score.dense.toFixed(2),
    ])
  );
  const heading = ["model", "text", "size", "bits per weight", "KL", "top-1", "perplexity", "dense"];
  const title = `${rungs[0].options.model}, on ${rungs[0].device}`;
  return [title, table([heading, ...rows], 2), ...remarksOnSource(rungs[0])].join("\n");
}
