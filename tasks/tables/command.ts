import { InputError } from "../../base/errors.ts";
import { formatBytes, formatSeconds } from "../../base/units.ts";
import { terminalReporter } from "../../workflow/progress.ts";
import { type ExecutorFlags, splitExecutorFlags, withExecutorFlags } from "../cli/executor_flags.ts";
import { joinWithCommas, numberOrText, withFlagsOf } from "../cli/flags.ts";
import { HEADINGS } from "../cli/help.ts";
import { table as alignColumns } from "../cli/table.ts";
import type { Verb } from "../cli/verb.ts";
import { runAllOnSlurm } from "../pipeline/slurm.ts";
import { type Forecast, forecast, type JobForecast } from "./dry_run.ts";
import type { Executor } from "./job.ts";
import { layOut } from "./layout.ts";
import type { Table } from "./table.ts";
import { makeTables, type Tables, type TablesRequest } from "./tables.ts";

/** Collects the values of a flag that is given several times. */
const append = (value: string, earlier: string[] = []): string[] => [...earlier, value];

export default {
  description: "Runs a suite, and writes its tables as Markdown, LaTeX, CSV and JSON, and its plots as SVG.",
  flags: (program) =>
    withExecutorFlags(withFlagsOf(program, ["threads", "memory", "deviceMemory"]))
      .option("--shards <number>", "split capture and eval by windows, as for pipeline", numberOrText)
      .optionsGroup("Tables:")
      .option("--suite <name>", "quick | small | paper, or a JSON file", "quick")
      .option("--out <folder>", "the folder for the tables; required except with --dry-run")
      .option("--only <tables>", "make only these tables, separated by commas")
      .option("--dry-run", "list the jobs, what is cached, and the estimated time, memory and disk")
      .option("--cached-only", "run no job, and leave the cells without a stored result empty")
      .optionsGroup("Models and texts:")
      .option("--model <name=path>", "use a local copy of one of the suite's models; repeatable", append)
      .option("--calibration <name=path>", "use a local copy of its calibration text; repeatable", joinWithCommas)
      .option("--eval <name=path>", "use a local copy of a text that it scores; repeatable", append)
      .option("--tasks <value>", "zero-shot tasks instead of the suite's, as for pipeline")
      .optionsGroup(HEADINGS.general)
      .option("--device <value>", "auto | cpu | webgpu (default: auto)")
      .option("--store <folder>", "the folder for the stages' results (default: .thinquant)"),
  async work(flags): Promise<Tables | Forecast> {
    const { resources, rest } = splitExecutorFlags(flags);
    const { dryRun, out, ...request } = rest;
    const reporter = terminalReporter();
    if (!dryRun && !out) throw new InputError("Give --out, the folder for the tables.");
    const executor: Executor | undefined = resources
      ? (jobs) => runAllOnSlurm(jobs, { reporter, resources })
      : undefined;
    const result = dryRun
      ? await forecast(request, reporter)
      : await makeTables({ ...request, out: out! }, { reporter, executor });
    if (Object.values(result.jobs).some(({ error }) => error !== undefined)) Deno.exitCode = 1;
    return result;
  },
  show: (result) => ("tables" in result ? result.tables.map(showTable).join("\n\n") : showForecast(result)),
} satisfies Verb<Omit<TablesRequest, "out"> & ExecutorFlags & { out?: string; dryRun?: boolean }, Tables | Forecast>;

/** Formats a table for the terminal. Of its notes, only the errors of failed cells are shown. */
function showTable(table: Table): string {
  const { rowHeadings, header, sections, notes } = layOut(table);
  const rows = [[...rowHeadings, ...header.map(({ label }) => label)], ...sections.flat()];
  if (header[0]?.group) {
    // A group's name is printed once, above its first column.
    const groups = header.map(({ group }, i) => (group === header[i - 1]?.group ? "" : group));
    rows.unshift([...rowHeadings.map(() => ""), ...groups]);
  }
  const errorNotes = notes.slice(table.notes.length);
  return [`${table.name}: ${table.title}`, alignColumns(rows, rowHeadings.length), ...errorNotes].join("\n");
}

function showForecast({ cells, jobs, operationsPerSecond, unchecked }: Forecast): string {
  const rows = jobs.map((job) => {
    if (job.stages.length === 0) return [job.label, workToDo(job), "", "", ""];
    return [job.label, workToDo(job), formatSeconds(job.seconds), formatBytes(job.memory), formatBytes(job.stored)];
  });
  const problems = new Set([...unchecked, ...jobs.flatMap(({ error }) => error ?? [])]);
  const sum = (field: "seconds" | "stored"): number => jobs.reduce((total, job) => total + job[field], 0);
  const peakTemporaryDisk = Math.max(0, ...jobs.map(({ disk, stored }) => disk - stored));
  const peakMemory = Math.max(0, ...jobs.map((job) => job.memory));
  return [
    alignColumns([["job", "to run", "time", "memory", "disk"], ...rows], 2),
    "",
    ...problems,
    `${Object.values(cells).flat().length} cells in ${Object.keys(cells).length} tables need ${jobs.length} jobs, ` +
    `of which ${jobs.filter(({ cached }) => cached).length} are cached.`,
    `They need an estimated ${formatSeconds(sum("seconds"))} on this CPU at ${operationsPerSecond / 1e9} GFLOP/s, ` +
    `${formatBytes(peakMemory)} of memory and ${formatBytes(sum("stored") + peakTemporaryDisk)} of disk.`,
  ].join("\n");
}

/** Names the stages that a job would run, or says why it would run none. */
function workToDo({ error, cached, stages }: JobForecast): string {
  if (error) return "cannot be planned";
  if (cached) return "cached";
  return stages.length > 0 ? stages.join(", ") : "done by earlier jobs";
}
