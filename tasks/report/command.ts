import type { Options } from "../options/schema.ts";
import { terminalReporter } from "../../workflow/progress.ts";
import { withRunFlags } from "../cli/flags.ts";
import type { Verb } from "../cli/verb.ts";
import { type Report, writeReport } from "./report.ts";

export default {
  description: "Writes one HTML page that explains a run. It first runs any stage whose result is not in the store.",
  flags: (program) =>
    withRunFlags(program).optionsGroup("Report:").option("--out <file>", "the page to write", "report.html"),
  work: ({ out, ...options }) => writeReport(options, out, terminalReporter()),
  show: ({ report }) => `Wrote ${report}`,
} satisfies Verb<Partial<Options> & { out: string }, Report>;
