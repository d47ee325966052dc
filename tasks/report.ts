import type { Options } from "../options/schema.ts";
import { type Report, writeReport } from "../report/report.ts";
import { terminalReporter } from "../workflow/progress.ts";
import type { Task } from "./cli/command.ts";
import { withRunFlags } from "./cli/flags.ts";

export default {
  description: "Writes one HTML page that explains a run, after running whatever the store lacks of it.",
  flags: (program) => withRunFlags(program).option("--out <file>", "the page to write", "report.html"),
  work: ({ out, ...options }) => writeReport(options, out, terminalReporter()),
  show: ({ report }) => `Wrote ${report}`,
} satisfies Task<Partial<Options> & { out: string }, Report>;
